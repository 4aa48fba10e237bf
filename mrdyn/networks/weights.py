"""Save and load networks."""

from pathlib import Path
from typing import Any

from torch import nn

from mrdyn.checks import InputError, public
from mrdyn.networks.field_map_net import FieldMapNet
from mrdyn.networks.interface import Context
from mrdyn.networks.unrolled import Denoiser, UnrolledNetwork
from mrdyn.storage import load_tree, save_tree
from mrdyn.torch_compat import uncompiled, uncompiled_name

SHIPPED_WEIGHTS = Path(__file__).with_name("fieldmapnet.safetensors")


def describe(network: nn.Module) -> dict[str, Any]:
    """Return the class, the constructor's arguments and the weights from which `load_network` rebuilds `network`."""
    network = uncompiled(network)
    state = {uncompiled_name(key): values for key, values in network.state_dict().items()}
    if type(network) is FieldMapNet:
        arguments: dict[str, Any] = {"channels": network.channels, "invariant": network.invariant}
        arguments |= {name: value for name in ("anchored", *Context._fields) if (value := getattr(network, name))}
        return {"class": "FieldMapNet", "arguments": arguments, "state": state}
    if type(network) is not UnrolledNetwork:
        return {"class": "own", "name": _name_of(network), "state": state}
    arguments = {name: getattr(network, name) for name in ("stages", "tolerance", "max_iterations")}
    own_denoiser = None if type(uncompiled(network.denoiser)) is Denoiser else _name_of(network.denoiser)
    return {"class": "UnrolledNetwork", "arguments": arguments, "own_denoiser": own_denoiser, "state": state}


@public
def save_network(network: nn.Module, path: str | Path) -> None:
    """Write a network's settings and weights as a safetensors file."""
    save_tree(Path(path), "network", {"network": describe(network)})


@public
def load_network(
    path: str | Path | None = None, *, denoiser: nn.Module | None = None, module: nn.Module | None = None
) -> nn.Module:
    """Read a network, on the CPU and in evaluation mode.

    Args:
        path: a file from `save_network` or a training checkpoint. By default, the shipped FieldMapNet.
        denoiser: for an unrolled network trained with your own denoiser, a new one of the same kind.
            A file never chooses what code is run, so it cannot supply the class itself.
        module: for a network of your own class, or a subclass of ours, a new instance that receives the weights.
    """
    path = SHIPPED_WEIGHTS if path is None else Path(path)
    tree = load_tree(path, "network", "checkpoint")
    try:
        stored = tree["network"]
        network: nn.Module
        if denoiser is not None and stored["class"] != "UnrolledNetwork":
            raise InputError(f"{path} holds no unrolled network, so a denoiser would have no effect; leave it out.")
        if module is not None:
            network = module
        elif stored["class"] == "own":
            raise InputError(
                f"{path} holds the weights of {stored['name']}, and a file never chooses what code runs; name that "
                "class as method.module= or network.module=, or in Python pass an instance of it as module=."
            )
        elif stored["class"] == "FieldMapNet":
            if stored["arguments"]["channels"] != len(stored["state"]["encoder.0.weight"]):
                raise ValueError("the width does not match the weights")
            network = FieldMapNet(**stored["arguments"])
        elif stored["own_denoiser"] and denoiser is None:
            raise InputError(
                f"{path} was trained with the denoiser {stored['own_denoiser']}; pass one of that kind "
                "(denoiser= in Python, method.denoiser= on the command line)."
            )
        else:
            network = UnrolledNetwork(denoiser=denoiser, **stored["arguments"])
        # Either side may be compiled: the module that is given, or the one that version 0.2 saved.
        own_keys = {uncompiled_name(key): key for key in network.state_dict()}
        state = {uncompiled_name(key): values for key, values in stored["state"].items()}
        network.load_state_dict({own_keys.get(key, key): values for key, values in state.items()})
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"The weights in {path} belong to another network; give a matching file.") from error
    return network.eval()


def needed_classes(path: Path) -> list[str]:
    """Which of `module` and `denoiser` the weights in `path` cannot be loaded without."""
    stored = load_tree(path, "network", "checkpoint").get("network", {})
    return ["module"] * (stored.get("class") == "own") + ["denoiser"] * bool(stored.get("own_denoiser"))


def trained_on(path: Path) -> list[str]:
    """The marks of the subjects that `mrdyn-train` used for the weights in `path`; none if the file does not say."""
    return load_tree(path, "network", "checkpoint").get("trained_on", [])


def _name_of(module: nn.Module) -> str:
    kind = type(uncompiled(module))
    return f"{kind.__module__}.{kind.__qualname__}"
