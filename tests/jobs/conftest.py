import pytest
import stored_images
import torch


@pytest.fixture
def on_images(cli):
    """Runs the command with a tiny image model. Its `seen` lists the sizes of the model's batches in the last run."""
    torch.save(stored_images.network().state_dict(), "mlp.pt")

    def run(*arguments, out="run"):
        run.seen.clear()
        quick = (
            [] if any(argument.startswith(("selector=", "job=")) for argument in arguments) else ["selector=max_min"]
        )
        return cli(*stored_images.MODEL, *quick, "overwrite=true", f"out={out}", *arguments)

    def note(module, inputs):
        if isinstance(module, torch.nn.Flatten):
            run.seen.append(len(inputs[0]))

    run.seen = []
    with torch.nn.modules.module.register_module_forward_pre_hook(note):
        yield run
