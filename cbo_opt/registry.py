"""Optimizers by name: the native ones, and all that join through the entry-point group."""

import functools
import importlib.metadata
import importlib.util
import inspect
from typing import Any

from cbo_common import checks
from cbo_opt.algorithms.ars import ARS
from cbo_opt.algorithms.base import Algorithm
from cbo_opt.algorithms.cbo import CBO
from cbo_opt.algorithms.cbo_adaptive import AdaptiveCBO
from cbo_opt.algorithms.cbo_polarized import PolarizedCBO
from cbo_opt.algorithms.elites import CEM, CMA
from cbo_opt.algorithms.icem import ICEM
from cbo_opt.algorithms.mppi import MPPI, AnnealedMPPI, PredictiveSampling
from cbo_opt.engines.base import Engine, EngineFactory
from cbo_opt.engines.native import NativeFactory
from cbo_opt.support.settings import check_name

ENTRY_POINT_GROUP = "cbo_opt.optimizers"

NATIVE: dict[str, type[Algorithm]] = {
    "cbo-adaptive": AdaptiveCBO,
    "cbo": CBO,
    "cbo-polarized": PolarizedCBO,
    "mppi": MPPI,
    "mppi-annealed": AnnealedMPPI,
    "predictive-sampling": PredictiveSampling,
    "cem": CEM,
    "icem": ICEM,
    "cma": CMA,
    "ars": ARS,
}

Method = str | type[Engine] | type[Algorithm]


@functools.cache
def _plugins() -> dict[str, importlib.metadata.EntryPoint]:
    points = importlib.metadata.entry_points(group=ENTRY_POINT_GROUP)
    return {point.name: point for point in sorted(points, key=lambda p: p.name) if point.name not in NATIVE}


def _lacks(cls: type) -> bool:
    requires = getattr(cls, "requires", None)
    return requires is not None and importlib.util.find_spec(requires[0]) is None


def available() -> list[str]:
    """The names that `make` accepts here. Families such as `evosax:` also take names that are not listed."""
    names = list(NATIVE)
    for name, point in _plugins().items():
        try:
            cls = point.load()
        except Exception:  # a broken plug-in shows its error when it is asked for, and spoils nothing else
            continue
        if not _lacks(cls):
            names += [f"{name}:{variant}" for variant in getattr(cls, "variants", ())] or [name]
    return names


def _find(method: Method) -> tuple[Any, dict[str, Any]]:
    if not isinstance(method, str):
        return method, {}
    if method in NATIVE:
        return NATIVE[method], {}
    family, _, variant = method.partition(":")
    if family not in _plugins():
        raise checks.unknown("optimizer", method, available())
    cls = _plugins()[family].load()
    if _lacks(cls):
        module, extra = cls.requires
        raise ImportError(f"{method} needs the package {module}. Install the extra: pip install '{extra}'")
    if bool(variant) != bool(getattr(cls, "variants", ())):
        raise checks.unknown("optimizer", method, available())
    return cls, {"variant": variant} if variant else {}


def engine_factory(method: Method, settings: dict[str, Any]) -> EngineFactory:
    """A function that starts `method` with these settings. Unknown names are refused here."""
    cls, fixed = _find(method)
    if inspect.isclass(cls) and issubclass(cls, Algorithm):
        _check_names(method, settings, _fields(cls))
        return NativeFactory(cls(**settings))
    if not (inspect.isclass(cls) and issubclass(cls, Engine)):
        raise TypeError(f"method must be a name, or a subclass of Engine or Algorithm, got {method!r}.")
    parameters = list(inspect.signature(cls).parameters.values())[1:]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        _check_names(method, settings, [p.name for p in parameters if p.name not in fixed])
    return functools.partial(cls, **fixed, **settings)


def for_a_short_run(method: Method, population: int, dimension: int, given: dict[str, Any]) -> dict[str, Any]:
    """The settings `given`, over those that `method` asks for in a run of a few dozen iterations."""
    return _find(method)[0].short_run_settings(population, dimension, given) | given


def for_many_starts(method: Method) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings that `method` asks for in many small runs, and what those that refine a route change in them."""
    return getattr(_find(method)[0], "MANY_STARTS", ({}, {}))


def can_restore(method: str) -> bool:
    """Whether a checkpoint could have come from `method`."""
    return getattr(_find(method)[0], "set_state", None) is not Engine.set_state


def _fields(cls: Any) -> list[str]:
    return list(cls.__dataclass_fields__)


def _check_names(method: Method, settings: dict[str, Any], known: list[str]) -> None:
    label = getattr(method, "__name__", method)
    for name in settings:
        owners = [other for other, cls in NATIVE.items() if name in _fields(cls)]
        if name not in known and owners:
            hint = " The first spread is sigma0." if name == "sigma" else ""
            raise ValueError(
                f"Unknown setting for {label}: {name!r} belongs to {', '.join(owners)}.{hint} "
                f"Expected one of: {', '.join(known) or '(none)'}."
            )
        check_name(label, name, known)
