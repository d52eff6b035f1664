"""ATen operations written in terms of those that have rules. Each takes all its schema's arguments."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def negligible(epsilon: float) -> float:
    """Relative to the largest, the entries of an inverse that are only rounding error in this precision."""
    return max(1e-13, 8 * epsilon)


def _scaled(tensor: Tensor, factor: float) -> Tensor:
    return tensor if factor == 1 else tensor * factor


def _plus(product: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Tensor]:
    def affine(bias: Tensor, a: Tensor, b: Tensor, beta: float, alpha: float) -> Tensor:
        result = _scaled(product(a, b), alpha)
        return result + _scaled(bias, beta) if beta else result

    return affine


def _mv(matrix: Tensor, vector: Tensor) -> Tensor:
    return torch.mm(matrix, vector[:, None])[:, 0]


def _bmm(a: Tensor, b: Tensor) -> Tensor:
    if len(a) <= 2:  # one for each traced row, perhaps of a large sparse matrix
        return torch.stack([torch.mm(left, right) for left, right in zip(a, b, strict=True)])
    return (a[:, :, None] * b.mT[:, None]).sum(-1)


def _mean(x: Tensor, *reduction: Any) -> Tensor:
    total = x.sum(*reduction[:2]) if len(reduction) > 1 else x.sum()
    return total / (x.numel() // max(total.numel(), 1))


def _norm(x: Tensor, order: float, dim: Any, keepdim: bool, *_: Any) -> Any:
    if order not in (1, 2):
        return NotImplemented
    return x.abs().sum(dim, keepdim) if order == 1 else x.square().sum(dim, keepdim).sqrt()


def _convolution(
    x: Tensor,
    weight: Tensor,
    bias: Any,
    stride: Any,
    padding: Any,
    dilation: Any,
    transposed: bool,
    *rest: Any,
) -> Any:
    if transposed:
        return NotImplemented
    axes, groups = x.ndim - 2, rest[-1]
    stride, padding, dilation = (list(one) * (axes // len(one)) for one in (stride, padding, dilation))
    windows = torch.constant_pad_nd(x, [side for one in padding[::-1] for side in (one, one)])
    for axis, (size, step, gap) in enumerate(zip(weight.shape[2:], stride, dilation, strict=True)):
        windows = windows.unfold(2 + axis, gap * (size - 1) + 1, step)[..., ::gap]
    parts = zip(windows.movedim(1, 1 + axes).chunk(groups, 1 + axes), weight.chunk(groups), strict=True)
    result = torch.cat([some.flatten(1 + axes) @ kernels.flatten(1).T for some, kernels in parts], -1)
    return (result if bias is None else result + bias).movedim(-1, 1)


def _affine(x: Tensor, weight: Tensor | None, bias: Tensor | None, shape: Any) -> Tensor:
    x = x if weight is None else x * weight.view(shape)
    return x if bias is None else x + bias.view(shape)


def _layer_norm(x: Tensor, shape: list[int], weight: Any, bias: Any, eps: float) -> Tensor:
    axes = list(range(-len(shape), 0))
    centred = x - x.mean(axes, True)
    return _affine(centred * (centred.square().mean(axes, True) + eps).rsqrt(), weight, bias, shape)


def _batch_norm(
    x: Tensor, weight: Any, bias: Any, mean: Any, variance: Any, training: bool, *rest: Any
) -> Any:
    if training:
        return NotImplemented
    shape = (-1, *[1] * (x.ndim - 2))
    return _affine((x - mean.view(shape)) * (variance.view(shape) + rest[-1]).rsqrt(), weight, bias, shape)


def _times_inverse(inverse: Tensor, x: Tensor, left: bool, dtype: torch.dtype) -> Tensor:
    largest = inverse.abs().amax(-1 if left else -2, True)
    # With a margin, so that what this does to a cross term of its square is negligible too.
    inverse = inverse * (inverse.abs() > negligible(torch.finfo(dtype).eps) / 8 * largest)
    return inverse @ x.double() if left else x.double() @ inverse


def _solve_triangular(matrix: Tensor, x: Tensor, upper: bool, left: bool, unitriangular: bool) -> Tensor:
    identity = torch.eye(matrix.shape[-1], dtype=torch.float64, device=x.device)
    inverse = torch.linalg.solve_triangular(
        matrix.double(), identity, upper=upper, unitriangular=unitriangular
    )
    return _times_inverse(inverse, x, left, matrix.dtype)


def _solve(matrix: Tensor, x: Tensor, left: bool, *_: Any) -> Any:
    if x.ndim < matrix.ndim:
        return NotImplemented
    return _times_inverse(matrix.double().inverse(), x, left, matrix.dtype)


def _cholesky_solve(x: Tensor, root: Tensor, upper: bool) -> Tensor:
    return _times_inverse(root.double().cholesky_inverse(upper), x, True, root.dtype)


def _pool(x: Tensor, size: Any, stride: Any, padding: Any) -> Tensor | None:
    """The windows of a pooling over two axes, unless it pads."""
    (height, width), (down, across) = (list(one) * (2 // len(one)) for one in (size, stride or size))
    return None if any(padding) else x.unfold(-2, height, down).unfold(-2, width, across).flatten(-2)


def _average_pool(x: Tensor, size: Any, stride: Any, padding: Any, ceil: bool, _: bool, divisor: Any) -> Any:
    windows = _pool(x, size, stride, padding)
    return NotImplemented if windows is None or ceil or divisor else windows.mean(-1)


def _max_pool(x: Tensor, size: Any, stride: Any, padding: Any, dilation: Any, ceil: bool) -> Any:
    windows = _pool(x, size, stride, padding)
    return NotImplemented if windows is None or ceil or max(dilation) > 1 else windows.amax(-1)


def _nll_loss(x: Tensor, target: Tensor, weight: Any, reduction: int, ignored: int) -> Any:
    if weight is not None or reduction or x.ndim < 2:
        return NotImplemented
    counted = target != ignored
    return torch.where(counted, -x.gather(1, (target * counted)[:, None])[:, 0], 0)


def _rank(x: Tensor, ends: Tensor, right: bool) -> Any:
    if ends.ndim > 1:
        return NotImplemented
    return (x[..., None] >= ends if right else x[..., None] > ends).sum(-1)


def _searchsorted(ends: Tensor, x: Any, _: bool, right: bool, side: Any, sorter: Any) -> Any:
    plain = sorter is None and isinstance(x, Tensor)
    return _rank(x, ends, right or side == "right") if plain else NotImplemented


def _scatter(x: Tensor, dim: int, index: Tensor, value: Any, *reduction: Any) -> Any:
    """A one-hot encoding, whose index may depend on the variables."""
    dim %= x.ndim
    if reduction or isinstance(value, Tensor) or index.shape != (*x.shape[:dim], 1, *x.shape[dim + 1 :]):
        return NotImplemented
    classes = torch.arange(x.shape[dim], device=x.device).view(-1, *[1] * (x.ndim - 1 - dim))
    return _masked_fill(x, index == classes, value)


def _trilinear(a: Tensor, matrices: Tensor, b: Tensor, *axes: Any) -> Any:
    if list(axes[:4]) != [[1, 3], [0], [1, 2], [2, 3]]:  # those of `bilinear`
        return NotImplemented
    return torch.stack([((a @ matrix) * b).sum(1) for matrix in matrices], 1)


def _group_norm(
    x: Tensor, weight: Any, bias: Any, n: int, _: int, __: int, groups: int, eps: float
) -> Tensor:
    grouped = x.reshape(n, groups, -1)
    normalised = _layer_norm(grouped, [grouped.shape[2]], None, None, eps).view(x.shape)
    return _affine(normalised, weight, bias, (-1, *[1] * (x.ndim - 2)))


def _along(index: Tensor, dim: int) -> tuple[Tensor, ...]:
    """The advanced indices that `gather` and `scatter` stand for."""
    grids = [
        torch.arange(size, device=index.device).view(-1, *[1] * (index.ndim - 1 - axis))
        for axis, size in enumerate(index.shape)
    ]
    grids[dim] = index
    return tuple(grids)


def _scatter_add(x: Tensor, dim: int, index: Tensor, source: Tensor) -> Tensor:
    return x.index_put(_along(index, dim), source[tuple(map(slice, index.shape))], accumulate=True)


def _index_add(x: Tensor, dim: int, index: Tensor, source: Tensor, alpha: float) -> Tensor:
    added = x.movedim(dim, 0).index_put((index,), _scaled(source, alpha).movedim(dim, 0), accumulate=True)
    return added.movedim(0, dim)


def _masked_fill(x: Tensor, mask: Tensor, value: Any) -> Tensor:
    return torch.where(mask, value if isinstance(value, Tensor) else x.new_full((), value), x)


def _index_put(x: Tensor, indices: list[Any], values: Tensor, accumulate: bool, *_: Any) -> Any:
    """`x[mask] = value`, whose mask may depend on the variables."""
    mask = indices[0]
    if len(indices) > 1 or mask.dtype != torch.bool or accumulate or math.prod(values.shape) != 1:
        return NotImplemented
    return torch.where(mask.reshape(*mask.shape, *[1] * (x.ndim - mask.ndim)), values.reshape(()), x)


DECOMPOSITIONS: dict[str, Callable[..., Any]] = {
    "addmm": _plus(torch.mm),
    "_sparse_addmm": _plus(torch.mm),
    "addmv": _plus(_mv),
    "baddbmm": _plus(_bmm),
    "mv": _mv,
    "bmm": _bmm,
    "dot": lambda a, b: (a * b).sum(),
    "addcmul": lambda x, a, b, value: x + _scaled(a * b, value),
    "addcdiv": lambda x, a, b, value: x + _scaled(a / b, value),
    "mean": _mean,
    "linalg_vector_norm": _norm,
    "norm": lambda *values: _norm(*values) if len(values) > 3 else NotImplemented,
    "convolution": _convolution,
    "native_layer_norm": _layer_norm,
    "native_batch_norm": _batch_norm,
    "cudnn_batch_norm": _batch_norm,
    "_native_batch_norm_legit_no_training": lambda *values: _batch_norm(*values[:5], False, *values[5:]),
    "native_group_norm": _group_norm,
    "linalg_solve_triangular": _solve_triangular,
    "_linalg_solve_ex": _solve,
    "cholesky_solve": _cholesky_solve,
    "_trilinear": _trilinear,
    "avg_pool2d": _average_pool,
    "max_pool2d_with_indices": _max_pool,
    "nll_loss_forward": _nll_loss,
    "nll_loss2d_forward": _nll_loss,
    "nansum": lambda x, dim, keepdim, _: x.masked_fill(x != x, 0).sum(dim, keepdim),
    "count_nonzero": lambda x, dim: (x != 0).sum(dim),
    "isin": lambda x, some, _, invert: (x[..., None] == torch.as_tensor(some).flatten()).any(-1) != invert,
    "searchsorted": _searchsorted,
    "scatter": _scatter,
    "index_select": lambda x, dim, index: x[(*[slice(None)] * (dim % x.ndim), index.reshape(-1))],
    "embedding": lambda table, index, *_: table[index],
    "take": lambda x, index: x.flatten()[index],
    "gather": lambda x, dim, index, *_: x[_along(index, dim)],
    "bucketize": lambda x, ends, _, right: _rank(x, ends, right),
    "scatter_add": _scatter_add,
    "index_add": _index_add,
    "masked_fill": _masked_fill,
    "index_put": _index_put,
    "_index_put_impl": _index_put,
}


# These invert the argument at this place, so it must be a constant.
INVERTED = {"linalg_solve_triangular": 0, "_linalg_solve_ex": 0, "cholesky_solve": 1}
