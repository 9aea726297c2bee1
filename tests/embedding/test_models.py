"""What `embed` takes from each kind of model and checkpoint."""

import argparse
import copy
import random
import types
from collections import OrderedDict

import numpy as np
import pytest
import torch
import torchvision
from pytest import approx
from safetensors.torch import save_file
from torch import nn

import gist_select as gs

IMAGES = torch.randn(5, 3, 8, 8, generator=torch.Generator().manual_seed(0))


@pytest.fixture(autouse=True)
def seeded_without_gradients():
    torch.manual_seed(0)
    with torch.no_grad():
        yield


class Net(nn.Module):
    """`returns(logits, features, net)` is its output."""

    def __init__(self, returns=lambda logits, features, net: logits, classes=3):
        super().__init__()
        self.body = nn.Sequential(nn.Flatten(), nn.Linear(192, 16), nn.BatchNorm1d(16), nn.Dropout(), nn.Tanh())
        self.head, self.returns = nn.Linear(16, classes), returns

    def forward(self, images):
        features = self.body(images)
        return self.returns(self.head(features), features, self)


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, values):
        return self.function(values)


def expected(net):
    features = copy.deepcopy(net).eval().body(IMAGES)
    return approx(features.numpy(), abs=1e-5), approx(net.head(features).numpy(), abs=1e-5)


OUTPUTS = {
    "logits": lambda logits, features, net: logits,
    "softmax": lambda logits, features, net: logits.softmax(1),
    "log_softmax": lambda logits, features, net: logits.log_softmax(1),
    "features first": lambda logits, features, net: (features, logits),
    "logits first": lambda logits, features, net: [logits, features],
    "with attention": lambda logits, features, net: (logits, torch.ones(len(logits), 2, 4, 4)),
    "classes first": lambda logits, features, net: (logits.argmax(1), logits),
    "with classes": lambda logits, features, net: (logits, logits.argmax(1)),
    "with nothing": lambda logits, features, net: (logits, None),
    "three": lambda logits, features, net: (features.sum(), features * 2, logits, features),
    "named": lambda logits, features, net: {"logits": logits, "features": features},
    "other names": lambda logits, features, net: {"out": logits, "hidden": features},
}


@pytest.mark.parametrize("returns", OUTPUTS.values(), ids=OUTPUTS)
def test_every_form_of_output_gives_the_features_and_logits(returns, tmp_path):
    net = Net(returns)
    for layer in (None, "body"):
        result = gs.embed(IMAGES, net, tmp_path / str(layer), layer=layer, batch_size=2)
        assert (result.embeddings, result.logits) == expected(net)
    inner = gs.embed(IMAGES, net, tmp_path / "inner", layer="body.1")
    assert inner.embeddings == approx(net.body[:2](IMAGES).numpy(), abs=1e-5) and net.training


def test_two_heads_side_by_side_are_asked_about(tmp_path):
    net = Net(lambda logits, features, net: (logits, net.projection(features)))
    net.projection = nn.Linear(16, 8)
    with pytest.raises(gs.InputError, match="set layer"):
        gs.embed(IMAGES, net, tmp_path)
    assert gs.embed(IMAGES, net, tmp_path, layer="projection").embeddings.shape == (5, 8)


def test_binary_and_multilabel_heads(tmp_path):
    for name, net in {
        "binary": Net(lambda logits, features, net: logits.squeeze(1), classes=1),
        "multilabel": Net(lambda logits, features, net: logits.sigmoid()),
    }.items():
        for _ in ("made", "reused"):
            result = gs.embed(IMAGES, net, tmp_path / name)
            assert (result.embeddings, result.logits) == expected(net)
            assert result.margins == approx(1 - np.abs(np.tanh(result.logits / 2)).min(1))


def test_activations_in_place_change_neither_the_layer_nor_what_counts_as_logits(tmp_path):
    net = nn.Sequential(nn.Flatten(), nn.Linear(192, 6), nn.ReLU(inplace=True))
    with torch.inference_mode():
        result = gs.embed(IMAGES, net, tmp_path / "end")
    assert result.embeddings == approx(net(IMAGES).numpy(), abs=1e-5) and result.logits is None
    result = gs.embed(IMAGES, net, tmp_path / "layer", layer="1")
    assert result.embeddings == approx(net[:2](IMAGES).numpy(), abs=1e-5) and result.logits is None


def test_the_output_of_a_backbone_is_not_taken_for_logits(tmp_path):
    timm = pytest.importorskip("timm")
    for name, (net, layer) in {
        "own": (Net().body, "1"),
        "timm": (timm.create_model("mobilenetv3_small_050", num_classes=0), "blocks.0"),
    }.items():
        assert gs.embed(IMAGES, net, tmp_path / name, layer=layer).logits is None


def test_a_head_that_timm_makes_up_gives_no_logits(tmp_path, monkeypatch):
    timm = pytest.importorskip("timm")
    create = timm.create_model
    monkeypatch.setattr(timm, "create_model", lambda name, pretrained, **options: create(name, **options))
    for classes in (None, 5):
        result = gs.embed(IMAGES, "timm/test_resnet", tmp_path / str(classes), classes=classes)
        assert (result.logits is None) == (classes == 5)


@pytest.mark.parametrize("channels", [4, 5, 8, 64])  # Also as many as items, as pixels a side, and as tokens.
@pytest.mark.parametrize(
    "layout",
    [
        lambda maps: maps,
        lambda maps: maps.permute(0, 2, 3, 1),
        lambda maps: maps.flatten(2),
        lambda maps: maps.flatten(2).transpose(1, 2),
        lambda maps: maps.flatten(2).permute(2, 0, 1),
        lambda maps: (maps * 0 + maps.mean((2, 3), keepdim=True))[..., 0, :5].permute(2, 0, 1),
        lambda maps: (maps, None),
    ],
    ids=["first", "last", "flat", "tokens", "tokens first", "as many tokens as items", "tuple"],
)
def test_maps_and_tokens_are_averaged_whatever_their_layout(channels, layout, tmp_path):
    net = nn.Sequential(nn.Conv2d(3, channels, 1), Apply(layout))
    result = gs.embed(IMAGES, net, tmp_path, layer="1")
    assert result.embeddings == approx(net[0](IMAGES).mean((2, 3)).numpy(), abs=1e-5)


def test_layers_of_real_architectures(tmp_path):
    images, models = torch.randn(2, 3, 32, 32), torchvision.models
    swin = models.SwinTransformer([4, 4], 8, [1, 1], [1, 1], [4, 4], num_classes=3)
    vit = models.VisionTransformer(32, 8, 1, 2, 12, 16, num_classes=3)
    squeeze, backbone = models.squeezenet1_1(num_classes=3), models.resnet18()
    backbone.fc = nn.Identity()
    for number, (net, layer, width, classifies) in enumerate(
        [
            (swin, "norm", 16, True),
            (swin, "permute", 16, True),
            (swin, "features.0", 8, True),
            (swin, "features.1.0.attn", 8, True),
            (vit, "encoder", 12, True),
            (vit, "encoder.layers.encoder_layer_0.self_attention", 12, True),
            (squeeze, None, 512, True),
            (squeeze, "features.3", 128, True),
            (backbone, "layer2", 128, False),
        ]
    ):
        result = gs.embed(images, net, tmp_path / str(number), layer=layer)
        assert (result.embeddings.shape[1], result.logits is not None) == (width, classifies), layer
    with pytest.raises(gs.InputError, match="gave no tensor"):
        gs.embed(images, swin, tmp_path / "unused", layer="features.1.0.attn.qkv")


def test_hugging_face_models(tmp_path):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 12, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
    vision = {**sizes, "image_size": 8, "patch_size": 4}
    classifier = transformers.ViTForImageClassification(transformers.ViTConfig(**vision, num_labels=3)).eval()
    result = gs.embed(IMAGES, classifier, tmp_path / "classifier")
    assert result.logits == approx(classifier(IMAGES).logits.numpy(), abs=1e-5)
    assert result.embeddings == approx(classifier.vit(IMAGES).last_hidden_state[:, 0].numpy(), abs=1e-5)
    result = gs.embed(IMAGES, classifier.vit, tmp_path / "backbone")
    assert result.embeddings == approx(classifier.vit(IMAGES).last_hidden_state.mean(1).numpy(), abs=1e-5)
    clip = transformers.CLIPModel(transformers.CLIPConfig(text_config=sizes, vision_config=vision, projection_dim=7))
    both = gs.embed(IMAGES, clip, tmp_path / "clip")
    assert both.embeddings.shape == (5, 7) and both.logits is None and result.logits is None


def test_wrapped_and_double_models_and_a_wrong_size(tmp_path):
    net = Net()
    for name, model in {"parallel": nn.DataParallel(net), "double": copy.deepcopy(net).double()}.items():
        result = gs.embed(IMAGES, model, tmp_path / name, layer="module.body")
        assert (result.embeddings, result.logits) == expected(net)
    with pytest.raises(gs.InputError, match=r"cannot take items of shape \(3, 4, 8\)"):
        gs.embed(IMAGES[:, :, :4], net, tmp_path / "small")


def renamed(net, rename):
    return {rename(name): value for name, value in net.state_dict().items()}


CHECKPOINTS = {
    "compiled and wrapped": lambda net: renamed(net, lambda name: f"_orig_mod.module.{name}"),
    "compiled inside": lambda net: renamed(net, lambda name: name.replace("body.", "body._orig_mod.")),
    "lightning": lambda net: {"state_dict": {"loss.weight": torch.ones(3), **renamed(net, lambda name: f"net.{name}")}},
    "nested": lambda net: {"net": net.state_dict(), "epoch": 3, "args": argparse.Namespace(rate=1)},
    "beside its average": lambda net: {**renamed(Net(), "ema.{}".format), **renamed(net, "model.{}".format)},
}


@pytest.mark.parametrize("saved", CHECKPOINTS.values(), ids=CHECKPOINTS)
def test_checkpoints_as_trainers_save_them(saved, tmp_path):
    trained = Net()
    torch.save(saved(trained), tmp_path / "net.pt")
    result = gs.embed(IMAGES, Net(), tmp_path / "out", weights=tmp_path / "net.pt")
    assert (result.embeddings, result.logits) == expected(trained)


def test_modules_still_convert_their_old_checkpoints(tmp_path):
    block = torchvision.models.vision_transformer.MLPBlock
    trained, fresh = (nn.Sequential(Net().body.eval(), block(16, 4, 0)) for _ in range(2))
    old = renamed(trained, lambda name: name.replace("1.0.", "1.linear_1.").replace("1.3.", "1.linear_2."))
    torch.save(old, tmp_path / "old.pt")
    result = gs.embed(IMAGES, fresh, tmp_path / "out", weights=tmp_path / "old.pt")
    assert result.logits == approx(trained(IMAGES).numpy(), abs=1e-5)


def test_a_backbone_gives_embeddings_and_no_scores(tmp_path):
    trained = Net()
    projector = {"projector.weight": torch.ones(4, 16)}
    for state in (trained.body.state_dict(), {**renamed(trained.body, "encoder.body.{}".format), **projector}):
        torch.save(state, tmp_path / "net.pt")
        result = gs.embed(IMAGES, Net(), tmp_path / "out", weights=tmp_path / "net.pt")
        assert result.embeddings == expected(trained)[0] and result.logits is None and result.margins is None


def test_a_named_model_takes_its_classes_from_the_head_if_there_is_one(tmp_path):
    trained = torchvision.models.shufflenet_v2_x0_5(num_classes=4)
    for _ in range(30):
        trained(torch.randn(4, 3, 8, 8))
    state = {**trained.state_dict(), "projector.weight": torch.ones(9, 2)}
    save_file(state, tmp_path / "whole.safetensors")
    save_file({name: state[name] for name in state if not name.startswith("fc.")}, tmp_path / "backbone.safetensors")
    whole, backbone = (
        gs.embed(IMAGES, "shufflenet_v2_x0_5", tmp_path / name, weights=tmp_path / f"{name}.safetensors")
        for name in ("whole", "backbone")
    )
    assert whole.logits == approx(trained.eval()(IMAGES).numpy(), rel=1e-3, abs=1e-3)
    assert np.array_equal(whole.embeddings, backbone.embeddings) and backbone.logits is None


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (lambda state: {name: state[name] for name in state if "body.2" not in name}, "lacks.*body.2.weight"),
        (lambda state: {**state, "body.7.weight": torch.ones(1)}, "the model has no body.7.weight"),
        (lambda state: {**state, "head.weight": torch.ones(9, 16)}, "size mismatch for head.weight"),
        (lambda state: OrderedDict(student=state, teacher=state), "several networks"),
        (lambda state: {"other.weight": torch.ones(1)}, "no body.1.weight that fits"),
    ],
)
def test_checkpoints_of_other_networks_are_refused(saved, message, tmp_path):
    torch.save(saved(Net().state_dict()), tmp_path / "net.pt")
    with pytest.raises(gs.FormatError, match=message):
        gs.embed(IMAGES, Net(), tmp_path / "out", weights=tmp_path / "net.pt")


@pytest.mark.parametrize("batch_size", [1, 4])
def test_logits_at_a_temperature_are_logits_and_a_normalised_projection_is_not(batch_size, tmp_path):
    net = Net(lambda logits, features, net: logits / 2.5)
    result = gs.embed(IMAGES, net, tmp_path / "cooled", batch_size=batch_size)
    assert (result.embeddings, 2.5 * result.logits) == expected(net)
    for length in (1, 20):
        net = Net(lambda logits, features, net, length=length: length * nn.functional.normalize(logits)).eval()
        result = gs.embed(IMAGES, net, tmp_path / str(length), batch_size=batch_size)
        assert result.logits is None and result.embeddings == approx(net(IMAGES).numpy(), abs=1e-4)
    net = Net(lambda logits, features, net: nn.functional.normalize(logits))
    assert gs.embed(IMAGES, net, tmp_path / "body", layer="body", batch_size=batch_size).logits is None


def test_a_model_that_draws_random_numbers_repeats_and_leaves_the_generators_alone(tmp_path):
    net = Net(lambda logits, features, net: features + torch.randn_like(features) + np.random.rand() + random.random())

    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[2], random.getstate()

    before, first = states(), gs.embed(IMAGES, net, tmp_path / "first", batch_size=2)
    assert states() == before
    torch.manual_seed(1)
    assert np.array_equal(gs.embed(IMAGES, net, tmp_path / "second", batch_size=2).embeddings, first.embeddings)


def test_lazy_layers_are_refused(tmp_path):
    with pytest.raises(gs.InputError, match="run it on one batch"):
        gs.embed(IMAGES, nn.Sequential(nn.Flatten(), nn.LazyLinear(3)), tmp_path)


PATCHES = {
    "closure": lambda net, own: lambda inputs: net[2](net[1](net[0](inputs))),
    "bound": lambda net, own: lambda inputs: own(inputs),
    "default": lambda net, own: lambda inputs, own=own: own(inputs),
    "method": lambda net, own: types.MethodType(lambda self, inputs: own(inputs), net),
    "global": lambda net, own: eval("lambda inputs: own(inputs)", {"own": own}),
    "compiled": lambda net, own: torch.compile(own, backend="eager"),
}


@pytest.mark.parametrize("patch", PATCHES.values(), ids=PATCHES)
def test_a_patched_forward_runs_the_copy_and_not_the_module_in_training(patch):
    net, items = nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.Linear(5, 3)), torch.randn(6, 4)
    expected = gs.embed(items, net)
    net.forward = patch(net, net.forward)
    found = gs.embed(items, net)
    assert net.training and net[1].num_batches_tracked == 0
    assert np.array_equal(found.embeddings, expected.embeddings) and np.array_equal(found.logits, expected.logits)


def test_a_model_that_writes_to_raw_pixels_leaves_the_callers_alone():
    net, pixels = nn.Flatten(), torch.arange(96, dtype=torch.uint8).view(2, 3, 4, 4)
    net.register_forward_pre_hook(lambda _, given: given[0].add_(1).float())
    assert gs.embed(pixels, net).embeddings.ravel().tolist() == list(range(1, 97)) and pixels.min() == 0
