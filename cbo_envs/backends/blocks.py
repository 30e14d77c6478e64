"""Spreads a population over cores and devices, in blocks.

Blocks have one fixed size. So any population needs one compilation, memory stays bounded, and a plan's cost
does not depend on the batch that it came in.
"""

import functools
import itertools
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from cbo_envs.support.runtime import num_threads

BLOCKS_PER_CALL = 8  # handing work to a thread costs about as much as a cheap block


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="cbo-rollouts")


@functools.cache
def _if_known(option: str, value: Any) -> dict[str, Any]:
    try:
        jax.jit(lambda: (), compiler_options={option: value}).lower().compile()
    except Exception:
        return {}
    return {option: value}


def wide_vectors() -> dict[str, Any]:
    """Compiler options that let XLA use AVX-512 where the CPU has it, if this XLA knows them."""
    return _if_known("xla_cpu_prefer_vector_width", 512)


def plain_loops() -> dict[str, Any]:
    """The same, and no calls of XLA's library of neural kernels, which is several times slower on small sums."""
    return wide_vectors() | _if_known("xla_cpu_experimental_ynn_fusion_type", "")


def on_one_thread() -> dict[str, Any]:
    """The same, for work so small that handing it to XLA's threads takes longer."""
    return plain_loops() | _if_known("xla_cpu_multi_thread_eigen", False)


def pad_rows(array: np.ndarray, rows: int) -> np.ndarray:
    """`array` with its last row repeated until there are `rows`."""
    return array if len(array) == rows else array[np.minimum(np.arange(rows), len(array) - 1)]


def map_blocks(function: Callable[[Any], Any], batch: Any, size: int) -> Any:
    """`function` over a pytree of rows, `size` rows at a call, as NumPy arrays."""
    count = len(jax.tree.leaves(batch)[0])

    def block_at(start: int) -> Any:
        return jax.tree.map(lambda leaf: pad_rows(leaf[start : start + size], size), batch)

    results = [function(block_at(start)) for start in range(0, count, size)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def score_on_threads(score: Callable[[np.ndarray, Any], Any], plans: np.ndarray, size: int) -> np.ndarray:
    """Costs from `score(blocks, used)`, which scores the first `used` of `BLOCKS_PER_CALL` blocks of plans."""
    threads, blocks = num_threads(), math.ceil(len(plans) / size)
    calls_per_thread = math.ceil(blocks / (threads * BLOCKS_PER_CALL))
    calls = min(blocks, threads * calls_per_thread)
    edges = [size * (blocks * call // calls) for call in range(calls + 1)]
    x64 = jax.enable_x64.value  # a context of the calling thread alone
    costs = np.empty(len(plans), np.float64 if x64 else np.float32)

    def work(spans: Iterator[tuple[int, int]]) -> None:
        buffer = _aligned_empty((BLOCKS_PER_CALL, size, *plans.shape[1:]), costs.dtype)
        rows = buffer.reshape(-1, *plans.shape[1:])
        with jax.enable_x64(x64), np.errstate(over="ignore"):
            for start, end in spans:
                part = plans[start:end]
                rows[: len(part)] = part
                rows[len(part) : end - start] = part[-1]  # fill up the last block
                used = np.int32((end - start) // size)
                scores = np.asarray(score(buffer, used)).ravel()
                costs[start:end] = scores[: len(part)]

    on_threads(work, list(itertools.pairwise(edges)))
    return costs


def on_threads(work: Callable[[Iterator[Any]], None], items: list[Any]) -> None:
    """Call `work` on each core, this thread's included, with one iterator over `items` that they all draw from."""
    threads, left = num_threads(), iter(items)
    helpers = [
        _pool(threads - 1, os.getpid()).submit(work, left) for _ in range(min(threads, len(items)) - 1)
    ]
    try:
        work(left)
    finally:
        list(left)  # after Ctrl-C, leave the helpers nothing more to do
    for helper in helpers:
        # One that is still queued behind another caller's work has nothing left to do.
        if not helper.cancel():
            helper.result()


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array on a 64-byte boundary, which JAX reads in place rather than copying."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(dtype).reshape(shape)
