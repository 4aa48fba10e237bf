"""The network that a training run starts from. Settings that would have no effect on it are refused."""

from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from torch import nn

from mrdyn.checks import InputError, require_choice
from mrdyn.cli.launch import own_module
from mrdyn.cli.train_config import NetworkSettings
from mrdyn.networks.field_map_net import FieldMapNet
from mrdyn.networks.interface import reconstructs
from mrdyn.networks.unrolled import UnrolledNetwork
from mrdyn.networks.weights import SHIPPED_WEIGHTS, load_network

_OF_FIELD_MAP_NET = ("channels", "invariant", "anchored", "neighbouring_slices", "earlier_frames")


def build_network(settings: NetworkSettings) -> nn.Module:
    """Build a new network, or load the one that `settings.initial` names."""
    require_choice("network.kind", settings.kind, ("fieldmapnet", "unrolled"))
    denoiser = own_module(settings.denoiser, settings.denoiser_arguments)
    network = own_module(settings.module, settings.module_arguments)
    if network is not None and not isinstance(network, nn.Module):
        raise InputError(f"network.module={settings.module} is no torch.nn.Module; name a subclass of that.")
    if settings.initial is not None:
        network = load_network(initial_weights(settings), denoiser=denoiser, module=network)
        if type(network) is FieldMapNet:
            network.anchored |= settings.anchored
    elif network is None and settings.kind == "unrolled":
        network = UnrolledNetwork(denoiser=denoiser, stages=settings.stages)
    elif network is None:
        network = FieldMapNet(**{name: getattr(settings, name) for name in _OF_FIELD_MAP_NET})
    _require_effect(settings, network, denoiser)
    return network


def initial_weights(settings: NetworkSettings) -> Path:
    """Return the path of the weights that `settings.initial` names."""
    return SHIPPED_WEIGHTS if settings.initial == "shipped" else Path(str(settings.initial))


def _require_effect(settings: NetworkSettings, network: nn.Module, denoiser: nn.Module | None) -> None:
    """Refuse a setting that `network` does not follow, if it was typed or differs from its default."""
    overrides = HydraConfig.get().overrides.task if HydraConfig.initialized() else []
    typed_keys = {item.lstrip("+").partition("=")[0] for item in overrides}
    defaults = NetworkSettings()
    actual = {name: getattr(network, name, None) for name in (*_OF_FIELD_MAP_NET, "stages")}
    actual["kind"] = "unrolled" if reconstructs(network) else "fieldmapnet"
    actual["denoiser"] = settings.denoiser if getattr(network, "denoiser", None) is denoiser else None
    for name, value in actual.items():
        wanted = getattr(settings, name)
        if wanted != value and (wanted != getattr(defaults, name) or f"network.{name}" in typed_keys):
            source = f" of network.initial={settings.initial}" if settings.initial else ""
            raise InputError(
                f"network.{name}={wanted} has no effect on the {type(network).__name__}{source}; "
                "leave it out, or choose the network that it is for."
            )
