# What type checkers and editors see in place of the lazy imports.
from gist_select._errors import BudgetError as BudgetError
from gist_select._errors import FormatError as FormatError
from gist_select._errors import InputError as InputError
from gist_select._result import AsymmetricDetails as AsymmetricDetails
from gist_select._result import AutoDetails as AutoDetails
from gist_select._result import DiverseSets as DiverseSets
from gist_select._result import FrontierPoint as FrontierPoint
from gist_select._result import GistDetails as GistDetails
from gist_select._result import PartitionDetails as PartitionDetails
from gist_select._result import Ranking as Ranking
from gist_select._result import SearchDetails as SearchDetails
from gist_select._result import Selection as Selection
from gist_select.api._dynamic import DynamicMaxSum as DynamicMaxSum
from gist_select.api._gist import gist as gist
from gist_select.api._graphs import knn_graph as knn_graph
from gist_select.api._max_min import max_min as max_min
from gist_select.api._max_sum import max_sum as max_sum
from gist_select.api._scores import entropy as entropy
from gist_select.api._scores import least_confidence as least_confidence
from gist_select.api._scores import margin as margin
from gist_select.api._select import select as select
from gist_select.constraints._matroids import GraphicMatroid as GraphicMatroid
from gist_select.constraints._matroids import Matroid as Matroid
from gist_select.constraints._matroids import PartitionMatroid as PartitionMatroid
from gist_select.constraints._matroids import TransversalMatroid as TransversalMatroid
from gist_select.constraints._matroids import UniformMatroid as UniformMatroid
from gist_select.neighbors._graph import NeighborGraph as NeighborGraph
from gist_select.utilities._coverage import Coverage as Coverage
from gist_select.utilities._facility_location import FacilityLocation as FacilityLocation
from gist_select.utilities._modular import BudgetAdditive as BudgetAdditive
from gist_select.utilities._modular import Linear as Linear
from gist_select.utilities._pairwise import Pairwise as Pairwise
from gist_select.utilities._utility import SetFunction as SetFunction
from gist_select.utilities._utility import Utility as Utility

__version__: str
