"""The tuned forward pass on a CPU, against the network's own."""

import pickle

import pytest
import torch
import torchvision
from torch import nn

from gist_select.embedding._model_key import job_of
from gist_select.embedding.images import _cpu_tuning, _winograd
from gist_select.embedding.images._image_model import load_image_model
from gist_select.embedding.images._outputs import read_batch

CPU = torch.device("cpu")
IMAGES = torch.randn(7, 3, 16, 16, generator=torch.Generator().manual_seed(0))


@pytest.fixture(autouse=True)
def tiny_batches_are_tuned(monkeypatch):
    monkeypatch.setattr(_cpu_tuning, "LEAST_VALUES", 0)
    monkeypatch.setattr(_cpu_tuning, "LAYER_BYTES", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    torch.manual_seed(0)


class Net(nn.Module):
    """`between(net, maps)` takes the output of the first convolution to the input of the second."""

    def __init__(self, between=lambda net, maps: net.norm(maps).relu_(), flatten=lambda maps: maps.flatten(1)):
        super().__init__()
        self.first, self.norm, self.other = nn.Conv2d(3, 4, 3, 2), nn.BatchNorm2d(4), nn.BatchNorm2d(4, affine=False)
        self.second, self.head = nn.Conv2d(4, 4, 3, 2, groups=2, bias=False), nn.Linear(36, 3)
        self.between, self.flatten = between, flatten

    def forward(self, images):
        return self.head(self.flatten(self.second(self.between(self, self.first(images)))))


def loaded(network, layer=None):
    """With statistics and scales that make every norm count."""
    for norm in (module for module in network.modules() if isinstance(module, nn.BatchNorm2d)):
        for values in (norm.running_mean, norm.running_var, norm.weight, norm.bias):
            if values is not None:
                nn.init.uniform_(values, 0.3, 1.2)
    return load_image_model(network, layer=layer)


def assert_own_values(model, images=IMAGES):
    found, exact = model.read(images.clone(), CPU), read_batch(model.network, images.clone(), model.layer)
    torch.testing.assert_close(found.tensors, exact.tensors, rtol=1e-4, atol=1e-4, equal_nan=True)


def steps(model):
    return [len(fused.chain.steps) for fused in model.tuning.plan]


@pytest.mark.parametrize(("layer", "first"), [(None, 2), ("conv1", 0), ("bn1", 1), ("relu", 2), ("layer2", 2)])
def test_a_resnet_is_fused_up_to_the_layer_that_is_read(layer, first):
    resnet = torchvision.models.resnet
    network = resnet.ResNet(resnet.BasicBlock, [1, 1, 1, 1], num_classes=3)
    network.layer3 = network.layer4 = nn.Identity()
    network.fc = nn.Linear(128, 3)
    model = loaded(network, layer)
    key = job_of(model.network, model.network)
    assert_own_values(model)
    assert steps(model) == [first, 2, 1, 2, 1, 1] and model.tuning.piece == 2
    assert job_of(model.network, model.network) == key
    assert_own_values(pickle.loads(pickle.dumps(model)))


@pytest.mark.parametrize(
    ("height", "width", "relu", "biased"), [(7, 7, True, True), (8, 13, False, True), (1, 2, False, False)]
)
def test_tiles_give_the_values_of_a_convolution(height, width, relu, biased, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(_winograd, "_PIXELS_A_THREAD", 50)
    maps, weight, bias = torch.randn(3, 5, height, width), torch.randn(9, 5, 3, 3), torch.randn(9) if biased else None
    exact = torch.conv2d(maps, weight, bias, padding=1)
    found = _winograd.convolve(maps, _winograd.tile_filters(weight), bias, relu)
    torch.testing.assert_close(found, exact.relu() if relu else exact, rtol=0, atol=1e-4)


def test_only_wide_padded_convolutions_run_in_tiles_and_later_batches_may_differ_in_size():
    kinds = [{}, {"groups": 2}, {"padding": 0}, {"dilation": 2}, {"stride": 2}, {"padding_mode": "reflect"}]
    layers = [nn.Conv2d(64, 64, 3, **{"padding": 1} | kind) for kind in kinds]
    model = loaded(nn.Sequential(nn.Conv2d(3, 64, 3, padding=1), *layers, nn.AdaptiveAvgPool2d(2), nn.Flatten()))
    for images in (IMAGES, IMAGES[..., :15, :13], IMAGES[..., :8, :8]):
        assert_own_values(model, images)
    assert [fused._tiled is not None for fused in model.tuning.plan] == [False, True] + [False] * 5


def test_timms_norms_with_activations_are_fused():
    model = loaded(pytest.importorskip("timm").create_model("test_efficientnet"))
    assert_own_values(model)
    assert steps(model).count(1) > 5


BETWEEN = {
    "plain": (lambda net, maps: torch.relu(net.norm(maps)), 2),
    "norm last": (lambda net, maps: net.norm(maps.relu()), 1),
    "two norms": (lambda net, maps: net.other(net.norm(maps)), 1),
    "norms side by side": (lambda net, maps: net.norm(maps) + net.other(maps), 0),
    "read later": (lambda net, maps: net.norm(maps).relu_() + maps, 0),
    "read in a list": (lambda net, maps: torch.stack(tensors=[net.norm(maps), maps]).sum(0), 0),
    "read as data": (lambda net, maps: net.norm(maps) + maps.data, 0),
    "changed first": (lambda net, maps: net.norm(maps.mul_(2)), 0),
    "norm read later": (lambda net, maps: (normed := net.norm(maps)).relu() + normed, 1),
}


@pytest.mark.parametrize(("between", "fused"), BETWEEN.values(), ids=BETWEEN)
def test_only_what_nothing_else_reads_is_fused(between, fused):
    model = loaded(Net(between))
    assert_own_values(model)
    assert steps(model) == [fused, 0]


def test_a_branch_that_only_a_later_batch_takes_is_noticed():
    seen = []
    model = loaded(Net(lambda net, maps: net.norm(maps) + (maps if seen else 0)))
    assert_own_values(model)
    assert steps(model) == [1, 0]
    seen.append(True)
    assert_own_values(model)


def test_a_network_that_needs_its_layout_is_only_split():
    model = loaded(Net(flatten=lambda maps: maps.view(len(maps), -1)))
    assert_own_values(model)
    assert (model.tuning.piece, steps(model)) == (2, [])


@pytest.mark.parametrize(
    "flatten",
    [lambda maps: (maps - maps.mean(0)).flatten(1), lambda maps: maps.reshape(7, 36)],
    ids=["mixes items", "one batch size"],
)
def test_a_network_that_needs_its_batch_gets_it(flatten):
    model = loaded(Net(flatten=flatten))
    assert_own_values(model)
    assert model.tuning.piece is None


def test_a_network_that_writes_to_its_input_does_so_once():
    network = Net()
    network.register_forward_pre_hook(lambda module, given: given[0].mul_(2))
    assert_own_values(model := loaded(network))
    assert steps(model) == [2, 0]


def test_nan_in_an_item_comes_out():
    images = IMAGES.clone()
    images[5, 0, 3, 3] = torch.nan
    assert_own_values(model := loaded(Net()), images)
    assert model.read(images, CPU).logits.isnan().any(1).tolist() == [False] * 5 + [True, False]


def test_fusion_does_without_the_private_operators(monkeypatch):
    monkeypatch.setattr(torch.ops.mkldnn, "_convolution_pointwise", None)
    assert_own_values(model := loaded(Net()))
    assert steps(model) == [2, 0]
