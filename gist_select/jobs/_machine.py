"""What a machine has, what is wrong with it, and what to do about that."""

import importlib.metadata
import os
import platform
import shutil
import subprocess
import warnings
from dataclasses import dataclass, field

import torch

import gist_select
from gist_select.neighbors._indexes import OLDEST_CARD, faiss_gpus, faiss_may_clash, has_faiss, runs_beside_torch

LEAST_DRIVERS = {11: 450, 12: 525, 13: 580}  # For each major version of CUDA.
SHARED_MEMORY = "/dev/shm"
LEAST_SHARED_MEMORY = 256 * 10**6  # Two loader processes keep five default batches of images there, 39 MB each.


@dataclass
class Survey:
    """A fault makes jobs fail or go wrong, or leaves a GPU idle. A note only costs speed or a feature."""

    facts: dict[str, str] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    devices: list[str] = field(default_factory=lambda: ["cpu"])  # Those that are worth trying.
    faiss_works: bool = False


def survey() -> Survey:
    found = Survey()
    build = f"for CUDA {torch.version.cuda}" if torch.version.cuda else "without CUDA"
    found.facts = {
        "gist_select": gist_select.__version__,
        "system": f"{platform.platform()}, Python {platform.python_version()}",
        "libraries": ", ".join(f"{name} {_version(name) or 'absent'}" for name in ("numpy", "numba", "ray")),
        "PyTorch": f"{torch.__version__}, built {build}",
        "cpu": f"{os.cpu_count()} cores, of which PyTorch uses {torch.get_num_threads()}",
    }
    with warnings.catch_warnings():  # PyTorch warns of old drivers and cards; the faults say it once.
        warnings.simplefilter("ignore")
        _gpus(found)
        _faiss(found)
    _shared_memory(found)
    return found


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def _install_torch(cuda: str) -> str:
    index = f"https://download.pytorch.org/whl/{cuda}"
    return f"pip install --force-reinstall torch torchvision --index-url {index} (in Docker: --build-arg CUDA={cuda})"


def _driver(found: Survey) -> tuple[str, list[str]]:
    """The driver's version and its cards. nvidia-smi knows them also where PyTorch does not."""
    if shutil.which("nvidia-smi") is None:
        return "", []
    query = ["nvidia-smi", "--query-gpu=driver_version,name", "--format=csv,noheader"]
    try:
        answer = subprocess.run(query, capture_output=True, text=True, timeout=20, check=True).stdout
    except (OSError, subprocess.SubprocessError) as error:
        said = " ".join(str(getattr(error, "stdout", None) or error).split())
        # Login nodes often have the program and no card.
        report = found.notes if "No devices" in said or "couldn't communicate" in said else found.faults
        report.append(f"nvidia-smi fails ({said}). If this machine has a GPU, reboot, or reinstall NVIDIA's driver.")
        return "", []
    rows = [line.split(", ", 1) for line in answer.splitlines() if ", " in line]
    return rows[0][0] if rows else "", [name for _, name in rows]


def _gpus(found: Survey) -> None:
    driver, cards = _driver(found)
    found.facts["driver"] = f"{driver}, with {', '.join(cards)}" if driver else "nvidia-smi names none"
    if torch.cuda.is_available():
        for number in range(torch.cuda.device_count()):
            _card(found, number)
    elif os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        found.notes.append("CUDA_VISIBLE_DEVICES hides every GPU. Unset it to use them.")
    elif cards:
        found.faults.append(f"PyTorch cannot use the {cards[0]}, so jobs run on the CPU. {_why_unusable(driver)}")
    elif os.environ.get("NVIDIA_VISIBLE_DEVICES", "") not in ("", "none", "void"):
        found.faults.append(
            "This container expects a GPU and has none. Install NVIDIA's Container Toolkit, and add --gpus all to"
            " docker run."
        )


def _why_unusable(driver: str) -> str:
    if not torch.version.cuda:
        return "It was built without CUDA: pip install --force-reinstall torch torchvision, or take the cuda image."
    least, series = LEAST_DRIVERS.get(int(torch.version.cuda.split(".")[0]), 0), driver.partition(".")[0]
    if series.isdigit() and int(series) < least:
        other = f", or take the build for CUDA 12.6: {_install_torch('cu126')}"
        advice = f"Update the driver{other if int(series) >= LEAST_DRIVERS[12] else ''}."
        return f"CUDA {torch.version.cuda} needs driver {least} or later, and this is {driver}. {advice}"
    try:
        torch.cuda.init()
    except (RuntimeError, AssertionError) as error:
        return f"It says: {error}. Check CUDA_VISIBLE_DEVICES, then reboot or reinstall the driver."
    return "Check CUDA_VISIBLE_DEVICES."


def _card(found: Survey, number: int) -> None:
    device = f"cuda:{number}"
    try:
        name, (major, minor) = torch.cuda.get_device_name(number), torch.cuda.get_device_capability(number)
        found.facts[device] = f"{name}, compute capability {major}.{minor}"
        if problem := _missing_kernels(10 * major + minor):
            found.faults.append(f"{device} ({name}, compute capability {major}.{minor}) is {problem}.")
            return
        free, total = torch.cuda.mem_get_info(number)
    except RuntimeError as error:
        found.faults.append(f"{device} does not start: {error}. See in nvidia-smi whether another program holds it.")
        return
    found.facts[device] += f", {free / 1e9:.1f} of {total / 1e9:.1f} GB free"
    found.devices.append(device)


def _missing_kernels(capability: int) -> str | None:
    """Machine code (sm_) runs on later cards of its own generation, and PTX (compute_) on all later cards."""
    names = (name.partition("_") for name in torch.cuda.get_arch_list())
    built = [(kind, int(number.rstrip("af"))) for kind, _, number in names if kind in ("sm", "compute")]
    if not built or any(n <= capability and (kind == "compute" or n // 10 == capability // 10) for kind, n in built):
        return None
    if capability < (oldest := min(number for _, number in built)):
        return (
            f"too old for this PyTorch, which needs {oldest / 10}. Take the CUDA 12.6 build: {_install_torch('cu126')}"
        )
    return f"too new for this PyTorch. Take a newer build: {_install_torch('cu130')}"


def _faiss(found: Survey) -> None:
    gpus = found.devices[1:]
    install = f'pip install ".[{"gpu" if gpus else "cpu"}]" in a checkout of gist_select'
    reinstall = f"Run pip uninstall faiss-cpu faiss-gpu, then {install}."
    if not has_faiss():
        found.facts["FAISS"] = "absent"
        found.notes.append(f"FAISS is not installed, so there are no approximate neighbour graphs. Run {install}.")
        return
    if faiss_may_clash() and not runs_beside_torch():
        found.facts["FAISS"] = "crashes beside PyTorch"
        found.notes.append("There are no approximate neighbour graphs. Install FAISS and PyTorch from conda-forge.")
        return
    wheels = [name for name in ("faiss-cpu", "faiss-gpu") if _version(name)]
    try:
        import faiss

        build = ", ".join([*wheels, *faiss.get_compile_options().split()])
        found.facts["FAISS"] = f"{faiss.__version__} ({build}), sees {faiss.get_num_gpus()} GPUs"
    except Exception as error:
        found.facts["FAISS"] = "does not load"
        found.faults.append(f"FAISS does not load: {error}. {reinstall}")
        return
    found.faiss_works = True
    if len(wheels) > 1:
        found.faults.append(f"faiss-cpu and faiss-gpu have overwritten each other's files. {reinstall}")
    elif unused := [device for device in gpus if not faiss_gpus(torch.device(device))]:
        too_old = f"It needs compute capability {OLDEST_CARD[0]}.{OLDEST_CARD[1]}: try backend='torch'."
        advice = too_old if faiss.get_num_gpus() else reinstall
        found.notes.append(f"FAISS does not use {', '.join(unused)}, and searches on the CPU. {advice}")


def _shared_memory(found: Survey) -> None:
    if not os.path.isdir(SHARED_MEMORY):
        found.facts["shared memory"] = f"no {SHARED_MEMORY} on this system"
        return
    usage = shutil.disk_usage(SHARED_MEMORY)
    found.facts["shared memory"] = f"{usage.free / 1e6:,.0f} of {usage.total / 1e6:,.0f} MB free"
    if usage.free < LEAST_SHARED_MEMORY:
        found.faults.append(
            f"Shared memory has {usage.free / 1e6:.0f} MB free, and image loaders need {LEAST_SHARED_MEMORY // 10**6}."
            f" Add --shm-size=2g to docker run, or enlarge {SHARED_MEMORY}. model.workers=0 does without."
        )
