"""The settings under which people run torch. Where the CPU ignores one, a mode does what CUDA would."""

import contextlib

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmm_", "addmv", "baddbmm"}


def _allows_tf32():
    if hasattr(torch.backends, "fp32_precision"):
        return torch.backends.cuda.matmul.fp32_precision == "tf32"
    return torch.backends.cuda.matmul.allow_tf32


def _ten_bits(tensor):
    if tensor.dtype != torch.float32 or tensor.layout != torch.strided:
        return tensor
    fraction, exponent = torch.frexp(tensor)
    return ((fraction * 2**11).round() / 2**11).ldexp(exponent)


class RoundedProducts(TorchDispatchMode):
    """While TF32 is allowed, the factors of a float32 product keep ten bits."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__ in _PRODUCTS and _allows_tf32():
            args = (*args[:-2], *tree_map_only(torch.Tensor, _ten_bits, args[-2:]))
        return func(*args, **(kwargs or {}))


class NoNondeterminism(TorchDispatchMode):
    """Raises for the operations that torch lists as having no deterministic kernel on CUDA."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.overloadpacket.__name__.rstrip("_"), kwargs or {}
        if (
            name in ("histc", "put", "kthvalue")
            or (name in ("median", "nanmedian") and len(args) > 1)
            or (name == "bincount" and len(args) > 1 and args[1] is not None)
            or (name == "cumsum" and args[0].is_floating_point() and not args[0].is_cpu)
            or (name == "scatter_reduce" and args[4] == "prod")
        ):
            raise RuntimeError(f"{func} does not have a deterministic implementation")
        return func(*args, **kwargs)


@contextlib.contextmanager
def tf32():
    torch.set_float32_matmul_precision("high")
    try:
        with RoundedProducts():
            yield
    finally:
        torch.set_float32_matmul_precision("highest")


@contextlib.contextmanager
def deterministic():
    torch.use_deterministic_algorithms(True)
    try:
        with NoNondeterminism():
            yield
    finally:
        torch.use_deterministic_algorithms(False)


#: Each takes the device of the data. A tensor that lands on "meta" by default can't be used by mistake.
SETTINGS = {
    "autocast": lambda device: torch.autocast("cuda" if device == "cuda" else "cpu"),
    "tf32": lambda device: tf32(),
    "default-device": lambda device: torch.device("meta" if device == "cpu" else device),
    "inference": lambda device: torch.inference_mode(),
    "deterministic": lambda device: deterministic(),
}


def state():
    return (
        [torch.is_autocast_enabled(kind) for kind in ("cpu", "cuda")],
        _allows_tf32(),
        torch.get_float32_matmul_precision(),
        torch.empty(0).device,
        torch.is_inference_mode_enabled(),
        torch.is_grad_enabled(),
        torch.are_deterministic_algorithms_enabled(),
    )
