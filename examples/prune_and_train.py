"""Prune a folder of images, and fine-tune a timm model on what is left.

python prune_and_train.py photos/train photos/test --share 0.3
"""

import argparse

import timm
import torch
from torch.utils.data import DataLoader
from torchvision.datasets import ImageFolder

import gist_select as gs

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("train", help="a folder with one subfolder for each class")
parser.add_argument("test", help="another, with the same subfolders")
parser.add_argument("--share", type=float, default=0.3)
parser.add_argument("--model", default="resnet18.a1_in1k")
parser.add_argument("--size", type=int, default=224)
parser.add_argument("--epochs", type=int, default=5)
options = parser.parse_args()

# Embed both sets once. A second run finds the embeddings in these folders.
pool = gs.embed(ImageFolder(options.train), f"timm/{options.model}", "embedded/train", image_size=options.size)
held_out = gs.embed(ImageFolder(options.test), f"timm/{options.model}", "embedded/test", image_size=options.size)
picks = gs.select(pool.embeddings, options.share, labels=pool.labels, avoid=held_out.embeddings)
print(f"Picked {len(picks)} of {len(pool.embeddings)} images, and left out {len(picks.avoided)} copies of test images.")

train = ImageFolder(options.train, timm.data.create_transform(options.size, is_training=True))
test = ImageFolder(options.test, timm.data.create_transform(options.size))
subset = gs.subset(train, picks)

torch.manual_seed(0)
device = "cuda" if torch.cuda.is_available() else "cpu"
model = timm.create_model(options.model, pretrained=True, num_classes=len(train.classes)).to(device)
optimiser = torch.optim.AdamW(model.parameters(), lr=1e-3)
for _ in range(options.epochs):
    for images, labels in DataLoader(subset, min(64, len(subset)), shuffle=True, drop_last=True):
        loss = torch.nn.functional.cross_entropy(model(images.to(device)), labels.to(device))
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()

model.eval()
with torch.no_grad():
    hits = [model(images.to(device)).argmax(1).cpu() == labels for images, labels in DataLoader(test, 64)]
print(f"Trained on {len(subset)} images. Test accuracy: {torch.cat(hits).float().mean():.1%}")
