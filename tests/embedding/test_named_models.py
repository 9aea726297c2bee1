"""Image models of Hugging Face, timm and torchvision by name or folder, against those libraries' own results."""

import json
import pickle

import numpy as np
import pytest
import torch
import torchvision
from PIL import Image
from torch.testing import assert_close

import gist_select as gs
from gist_select.embedding._model_key import job_of
from gist_select.embedding.images._image_model import load_image_model
from gist_select.embedding.images._networks import names_an_image_model

timm, tf = pytest.importorskip("timm"), pytest.importorskip("transformers")

CPU = torch.device("cpu")
PICTURES = [
    Image.fromarray(np.random.default_rng(0).integers(0, 256, (*sides, 3), np.uint8))
    for sides in ((30, 40), (50, 20), (3, 9))
]
LAYERS = {"hidden_size": 12, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
VISION = {**LAYERS, "image_size": 16, "patch_size": 4}
TEXT = {**LAYERS, "vocab_size": 8, "bos_token_id": 0, "eos_token_id": 1}
SQUARE = {"size": {"height": 16, "width": 16}}
CROPPED = {"size": {"shortest_edge": 20}, "crop_size": {"height": 16, "width": 16}}


@pytest.fixture(autouse=True)
def seeded_without_gradients():
    torch.manual_seed(0)
    with torch.no_grad():
        yield


def saved(folder, network, processor=None):
    network.save_pretrained(folder)
    (processor or tf.ViTImageProcessor(**SQUARE)).save_pretrained(folder)
    return network.eval()


def vit(classes=3):
    return tf.ViTForImageClassification(tf.ViTConfig(**VISION, num_labels=classes)).eval()


def read(model):
    inputs = torch.stack([model.transform(picture) for picture in PICTURES])
    return inputs, model.read(inputs, CPU)


def image_features(net, inputs, other_size):
    found = net.get_image_features(inputs, interpolate_pos_encoding=other_size)
    return getattr(found, "pooler_output", found)


BACKBONES = {
    "dinov2": (
        lambda: (tf.Dinov2Model(tf.Dinov2Config(**VISION)), tf.BitImageProcessor(**CROPPED)),
        lambda net, inputs, other_size: net(inputs).pooler_output,
    ),
    "clip": (
        lambda: (tf.CLIPModel(tf.CLIPConfig(text_config=TEXT, vision_config=VISION)), tf.CLIPImageProcessor(**CROPPED)),
        image_features,
    ),
    "siglip": (
        lambda: (
            tf.SiglipModel(tf.SiglipConfig(text_config=TEXT, vision_config=VISION)),
            tf.SiglipImageProcessor(**SQUARE),
        ),
        image_features,
    ),
    "clip tower": (
        lambda: (tf.CLIPVisionModelWithProjection(tf.CLIPVisionConfig(**VISION)), tf.CLIPImageProcessor(**CROPPED)),
        lambda net, inputs, other_size: net(inputs, interpolate_pos_encoding=other_size).image_embeds,
    ),
    "vit without pooler": (
        lambda: (vit().vit, tf.ViTImageProcessor(**SQUARE)),
        lambda net, inputs, other_size: net(inputs, interpolate_pos_encoding=other_size).last_hidden_state.mean(1),
    ),
    "resnet": (
        lambda: (
            tf.ResNetModel(tf.ResNetConfig(embedding_size=4, hidden_sizes=[8], depths=[1])),
            tf.ConvNextImageProcessor(size={"shortest_edge": 16}),
        ),
        lambda net, inputs, other_size: net(inputs).pooler_output.flatten(1),
    ),
}


@pytest.mark.parametrize(("build", "embed"), BACKBONES.values(), ids=BACKBONES)
def test_a_backbone_runs_with_its_own_processor_and_at_other_sizes(build, embed, tmp_path, capfd):
    network, processor = build()
    saved(tmp_path, network, processor)
    capfd.readouterr()
    inputs, reading = read(load_image_model(tmp_path))
    assert capfd.readouterr() == ("", "")
    assert_close(inputs, processor(PICTURES, return_tensors="pt")["pixel_values"])
    assert_close(reading.tensors, [embed(network, inputs, False)])
    inputs, reading = read(pickle.loads(pickle.dumps(load_image_model(str(tmp_path), image_size=24))))
    assert inputs.shape == (3, 3, 24, 24)
    assert_close(reading.tensors, [embed(network, inputs, True)])


def test_a_classifier_gives_logits_unless_its_head_is_new(tmp_path):
    network, tuned = saved(tmp_path, vit().half()).float(), vit(5)
    result = gs.embed(PICTURES, str(tmp_path), device="cpu")
    inputs, headless = read(load_image_model(tmp_path, classes=4))
    assert result.logits == pytest.approx(network(inputs).logits.numpy(), abs=1e-5)
    assert_close(headless.tensors, [network.vit(inputs).last_hidden_state[:, 0]])
    torch.save(tuned.state_dict(), tmp_path / "tuned.pt")
    assert_close(read(load_image_model(tmp_path, weights=tmp_path / "tuned.pt"))[1].logits, tuned(inputs).logits)


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_the_key_follows_the_config_and_the_processor_but_not_the_folder(tmp_path):
    def key():
        model = load_image_model(folder)
        return job_of(model.network, model.network, model.transform, *model.settings())

    saved(folder := tmp_path / "first", vit())
    first, folder = key(), folder.rename(tmp_path / "moved")
    edit(folder / "config.json", transformers_version="4.50.0")
    assert key() == first
    edit(folder / "config.json", num_attention_heads=3)
    second = key()
    edit(folder / "preprocessor_config.json", image_mean=[0.4, 0.4, 0.4])
    assert len({first, second, key()}) == 3


def test_a_models_own_code_is_not_run_and_damage_is_named(tmp_path):
    saved(tmp_path, vit())
    edit(tmp_path / "config.json", num_hidden_layers=2)
    with pytest.raises(gs.FormatError, match="needs weights that it lacks"):
        read(load_image_model(tmp_path))
    (tmp_path / "model.safetensors").write_bytes(b"cut")
    with pytest.raises(gs.InputError, match="could not be loaded"):
        load_image_model(tmp_path)
    (tmp_path / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    edit(tmp_path / "config.json", model_type="own", auto_map={"AutoConfig": "own.Config", "AutoModel": "own.Model"})
    with pytest.raises(gs.InputError, match="needs its own code"):
        load_image_model(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_the_data_decides_only_for_a_model_that_takes_images_and_texts(tmp_path):
    def answers():
        return [names_an_image_model(tmp_path, looks_like_images) for looks_like_images in (False, True)]

    tf.ViTImageProcessor().save_pretrained(tmp_path)
    assert answers() == [True, True]
    (tmp_path / "tokenizer_config.json").write_text('{"model_max_length": 77}')
    assert answers() == [False, True]
    (tmp_path / "preprocessor_config.json").unlink()
    assert answers() == [False, False]


def test_a_name_on_the_hub_is_known_by_its_files():
    assert names_an_image_model("facebook/dinov2-small")
    assert not names_an_image_model("intfloat/e5-small-v2", looks_like_images=True)


@pytest.mark.parametrize("trained_at", [160, 64])
def test_timms_transformers_take_another_size(trained_at, tmp_path):
    trained = timm.create_model("test_vit", img_size=trained_at, dynamic_img_size=False).eval()
    torch.save(trained.state_dict(), tmp_path / "vit.pt")
    models = [load_image_model(trained, image_size=64)]
    models.append(load_image_model("timm/test_vit", weights=tmp_path / "vit.pt", image_size=64))
    resized = timm.create_model("test_vit", img_size=64).eval()
    resized.load_state_dict(timm.models.vision_transformer.checkpoint_filter_fn(trained.state_dict(), resized))
    for inputs, reading in map(read, models):
        assert_close(reading.logits, resized(inputs))


def test_timms_clip_towers_give_no_logits_until_they_get_a_head():
    name = "vit_xsmall_patch16_clip_224.tinyclip_yfcc15m"
    tower = timm.create_model(name, depth=1, img_size=32)
    inputs, reading = read(load_image_model(tower, image_size=32))
    assert_close(reading.tensors, [tower.eval().forward_head(tower.forward_features(inputs), pre_logits=True)])
    tower.reset_classifier(10)
    assert read(load_image_model(tower, image_size=32))[1].logits.shape == (3, 10)


def test_a_checkpoint_of_a_model_for_larger_images_asks_for_their_size(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(torchvision.models, "get_model", lambda name, num_classes: torch.nn.Linear(2, num_classes))
    torch.save(torch.nn.Linear(2, 1000).state_dict(), path := tmp_path / "tuned.pt")
    load_image_model("resnet18", weights=path)
    load_image_model("efficientnet_b3", weights=path, image_size=300)
    assert not caplog.text
    load_image_model("efficientnet_b3", weights=path)
    assert "made for 300: set image_size" in caplog.text
