"""`fit_along` for xarray's arrays, which dask may hold in blocks. Both are optional."""

import dataclasses
import math
import numbers
import pickle
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from jaxlsq._api.maps import checked_where, fit_map, is_solution
from jaxlsq._inputs.conversion import as_numbers
from jaxlsq._results import report
from jaxlsq._results.columns import columns_of
from jaxlsq._results.solution import fitted_part

# Every block is run in chunks of one size, so that a worker compiles for no other. With this many
# to a full block, padding the last chunk of any block wastes little.
_CHUNKS_PER_BLOCK = 8
# A chunk of this many fits hides the cost of its launch.
_LARGEST_CHUNK = 4096
# A batch uses every core by itself, and threads that met a new fit together would each compile it.
_one_block_at_a_time = threading.Lock()
# The CF conventions' way to name the values of a variable, which netCDF's readers know.
_FLAGS = {
    "flag_values": np.array(list(report.STATUS_NAMES), np.int32),
    "flag_meanings": " ".join(report.STATUS_NAMES.values()),
}


def fit_labelled(
    fit: Callable[..., Any],
    arrays: Sequence[Any],
    dims: tuple[Any, ...],
    where: Any,
    options: dict[str, Any],
) -> Any:
    import xarray

    if any(isinstance(array, xarray.Dataset) for array in arrays):
        raise TypeError("arrays holds a Dataset. Pass its variables, as in data['signal'].")
    cube = max((array for array in arrays if isinstance(array, xarray.DataArray)), key=np.ndim)
    dims = _names_of(dims, cube)
    *arrays, where = given = _lined_up(arrays, True if where is None else where, cube, dims)
    cores = [[dim for dim in dims if dim in array.dims] for array in arrays]
    sizes = {d: n for array in (cube, *given) for d, n in array.sizes.items() if d not in dims}
    coordinates = {
        name: values.variable
        for array in (*given, cube)
        for name, values in array.coords.items()
        if not set(values.dims) & set(dims)
    }
    block = _Block(fit, tuple(map(len, cores)), frozenset([*coordinates, *sizes]), options)

    # Fitting an empty map traces the function, which checks it and gives the columns.
    nothing = [_at_no_position(a, core, cube) for a, core in zip(arrays, cores, strict=True)]
    blank = dataclasses.replace(block, options={}).columns(*nothing, np.zeros(0, bool))
    if any(array.chunks for array in given):
        given = xarray.unify_chunks(*(_with_whole_fits(array, dims) for array in given))
        largest = sizes | {d: max(n) for a in given for d, n in a.chunksizes.items() if d in sizes}
        block = block.for_blocks_of(math.prod(largest.values()))
    found = xarray.apply_ufunc(
        block,
        *(array.variable for array in given),
        input_core_dims=[*cores, []],
        output_core_dims=[[]] * len(blank),
        keep_attrs=False,
        dask="parallelized",
        output_dtypes=[column.dtype for column in blank.values()],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )
    variables = dict(zip(blank, found if len(blank) > 1 else [found], strict=True))
    for name in blank:
        if name.rpartition(".")[2] == "status" and blank[name].dtype == np.int32:
            variables[name].attrs = dict(_FLAGS)
    return xarray.Dataset(variables, coordinates).transpose(*sizes)


def _names_of(dims: tuple[Any, ...], cube: Any) -> tuple[Hashable, ...]:
    is_axis = lambda dim: isinstance(dim, numbers.Integral) and -cube.ndim <= int(dim) < cube.ndim
    names = tuple(cube.dims[dim] if is_axis(dim) else dim for dim in dims)
    if len(set(names) & set(cube.dims)) < len(names):
        raise ValueError(f"dim must choose distinct dimensions among {cube.dims}; got {dims}.")
    return names


def _lined_up(arrays: Sequence[Any], where: Any, cube: Any, dims: tuple[Hashable, ...]) -> Any:
    """The arrays and then `where`, all with names, and with their labels in the cube's order."""
    import xarray

    others = tuple(dim for dim in cube.dims if dim not in dims)

    def named(array: Any, name: str, *readings: tuple[Hashable, ...]) -> Any:
        if isinstance(array, xarray.DataArray):
            # This reads nothing, and refuses dates and strings with advice.
            as_numbers(np.zeros(1, array.dtype), name)
            return array
        array = as_numbers(np.ma.filled(array, False) if name == "where" else array, name)
        for reading in ((), *readings):
            if array.shape == tuple(cube.sizes[dim] for dim in reading):
                return xarray.DataArray(array, dims=reading)
        raise ValueError(
            f"{name} has shape {array.shape}, which does not line up with {dict(cube.sizes)}. Make "
            "it a DataArray, with a name for each axis."
        )

    given = [named(a, f"arrays[{i}]", dims, others, cube.dims) for i, a in enumerate(arrays)]
    given.append(named(where, "where", others))
    if set(given[-1].dims) & set(dims):
        raise ValueError(
            f"where chooses whole fits, so it cannot vary along the fitted axes, {dims}. Name "
            "the right ones with dim=, or leave out samples within a fit by its mask=."
        )
    _, *aligned = xarray.align(cube, *given, join="inner", copy=False)
    for old, new in zip(given, aligned, strict=True):
        if differing := [dim for dim in old.dims if old.sizes[dim] != new.sizes[dim]]:
            raise ValueError(
                f"The arrays have different labels along {differing[0]!r}. Bring them to the same "
                "ones with sel, interp or xarray.align."
            )
    return aligned


def _at_no_position(array: Any, core: list[Hashable], cube: Any) -> np.ndarray:
    """An empty map of such arrays, or the array itself if all the fits share it."""
    if 0 < len(core) == array.ndim < cube.ndim and not array.chunks:
        return array.transpose(*core).to_numpy()
    return np.empty((0, *(array.sizes[dim] for dim in core)), array.dtype)


def _with_whole_fits(array: Any, dims: tuple[Hashable, ...]) -> Any:
    """With the fitted axes in one chunk, and the others cut so that blocks grow no larger."""
    if all(len(array.chunksizes.get(dim, ())) <= 1 for dim in dims):
        return array
    chunks = [-1 if dim in dims else "auto" for dim in array.dims]
    size = math.prod(array.data.chunksize) * array.dtype.itemsize
    return array.copy(data=array.data.rechunk(tuple(chunks), block_size_limit=size))


@dataclasses.dataclass(frozen=True)
class _Block:
    """The function from a block of each array, and of `where`, to that block of each column."""

    fit: Callable[..., Any]
    cores: tuple[int, ...]
    taken: frozenset[Hashable]  # the names that no column may have
    options: dict[str, Any]
    fewest: int = 0
    # A worker's thread or process does not have the caller's setting.
    x64: bool = dataclasses.field(default_factory=lambda: jax.enable_x64.value)

    def for_blocks_of(self, size: int) -> "_Block":
        if self.options.get("checkpoint") is not None:
            raise ValueError("checkpoint cannot be used with dask. Save the result with to_netcdf.")
        chunk = min(math.ceil(size / _CHUNKS_PER_BLOCK), _LARGEST_CHUNK)
        chunk = self.options.get("chunk_size") or max(chunk, 1)
        options = {"progress": False, **self.options, "chunk_size": chunk}
        return dataclasses.replace(self, options=options, fewest=chunk)

    def __call__(self, *parts: np.ndarray) -> Any:
        columns = tuple(self.columns(*parts).values())
        return columns if len(columns) > 1 else columns[0]

    def columns(self, *parts: np.ndarray) -> dict[str, np.ndarray]:
        *arrays, where = parts
        pairs = zip(arrays, self.cores, strict=True)
        shape = np.broadcast_shapes(np.shape(where), *(a.shape[: a.ndim - n] for a, n in pairs))
        where = checked_where(where, shape)
        with _one_block_at_a_time, jax.enable_x64(self.x64):
            results = fit_map(self.fit, arrays, self.cores, where, self.options, self.fewest)
        columns = _columns(results, len(shape), self.taken)
        return {name: column.reshape(shape) for name, column in columns.items()}

    def __reduce__(self) -> Any:
        import cloudpickle

        return _opened, (cloudpickle.dumps(vars(self)), self.x64)


def _opened(fields: bytes, x64: bool) -> _Block:
    """Without the setting, JAX arrays in the function's closure would be rounded on loading."""
    with jax.enable_x64(x64):
        return _Block(**pickle.loads(fields))


def _columns(results: Any, axes: int, taken: frozenset[Hashable]) -> dict[str, np.ndarray]:
    """The columns of each solution, prefixed if there are several, and one for each number."""
    nodes = jax.tree.leaves_with_path(results, is_leaf=is_solution)
    solutions = [(path, node) for path, node in nodes if is_solution(node)]
    others = jax.tree.map(lambda n: None if is_solution(n) else n, results, is_leaf=is_solution)
    columns = {}
    for name, values in report.entries(others, axes):
        columns[f"x.{name}" if name in taken else name] = values
    for path, solution in solutions:
        stem = jax.tree_util.keystr(path, simple=True, separator=".") + "."
        table = columns_of(fitted_part(solution), taken | columns.keys(), estimates_only=True)
        columns |= {stem * (len(solutions) > 1) + name: column for name, column in table.items()}
    return columns
