"""The name by which `selectors/` imports `SideInfo`."""

from gist_select.evidence._side_info import SideInfo

Clues = SideInfo
