"""A second device that computes on the CPU but, like CUDA, refuses to mix with it or to become a NumPy array.

It borrows the name of torch's lazy device, whose own kernels lose track of views of complex tensors.
"""

import torch
import torch._lazy.ts_backend
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

torch._lazy.ts_backend.init()
OTHER = torch.device("lazy:0")
_MAY_MIX = ("copy_", "_to_copy", "index", "index_put_")


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, inner):
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset(), "dtype": inner.dtype}
        remote = torch.Tensor._make_wrapper_subclass(cls, inner.shape, device=OTHER, **layout)
        torch._C._set_conj(remote, inner.is_conj())
        torch._C._set_neg(remote, inner.is_neg())
        remote.inner = inner
        return remote

    @classmethod
    def __torch_dispatch__(cls, *_):
        raise RuntimeError("used outside OtherDevice")

    def tolist(self):
        return self.cpu().tolist()

    def new_tensor(self, data, dtype=None):
        return torch.tensor(data, dtype=dtype or self.dtype).to(OTHER)


class OtherDevice(TorchDispatchMode):
    """Records the size of everything that is copied to the host."""

    def __init__(self):
        super().__init__()
        self.to_host = []

    def __enter__(self):
        # Autograd has no thread for this device.
        self.threads = torch.autograd.set_multithreading_enabled(False)
        return super().__enter__()

    def __exit__(self, *exception):
        self.threads.__exit__(*exception)
        return super().__exit__(*exception)

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        name, keywords = function.__name__.split(".")[0], dict(keywords or {})
        tensors = [leaf for leaf in tree_leaves((arguments, keywords)) if isinstance(leaf, torch.Tensor)]
        is_remote = any(tensor.device.type == "lazy" for tensor in tensors)
        mixes = is_remote and any(tensor.device.type == "cpu" and tensor.ndim for tensor in tensors)
        if mixes and (name not in _MAY_MIX or (name.startswith("index") and not isinstance(arguments[0], Remote))):
            raise RuntimeError(f"{function} got tensors of two devices")
        if keywords.get("device") is not None:
            if is_remote and name == "_to_copy" and keywords["device"].type == "cpu":
                self.to_host.append(tensors[0].numel())
            is_remote, keywords["device"] = keywords["device"].type == "lazy", torch.device("cpu")
        given = {id(tensor.inner): tensor for tensor in tensors if isinstance(tensor, Remote)}
        arguments, keywords = tree_map_only(
            torch.Tensor, lambda t: t.inner if isinstance(t, Remote) else t.cpu(), (arguments, keywords)
        )
        result = function(*arguments, **keywords)
        if not is_remote:
            return result
        return tree_map_only(torch.Tensor, lambda t: given[id(t)] if id(t) in given else Remote(t), result)
