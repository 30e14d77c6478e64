"""Optimizers without gradients, behind one ask-tell interface."""

from cbo_opt.algorithms.ars import ARS
from cbo_opt.algorithms.base import Algorithm
from cbo_opt.algorithms.cbo import CBO
from cbo_opt.algorithms.cbo_adaptive import AdaptiveCBO
from cbo_opt.algorithms.cbo_polarized import PolarizedCBO
from cbo_opt.algorithms.elites import CEM, CMA
from cbo_opt.algorithms.icem import ICEM
from cbo_opt.algorithms.mppi import MPPI, AnnealedMPPI, PredictiveSampling
from cbo_opt.engines.base import Engine, Setup
from cbo_opt.engines.stages import Stage
from cbo_opt.loop import Result, minimize, run
from cbo_opt.optimizer import Optimizer, load, make
from cbo_opt.registry import NATIVE, available
from cbo_opt.support.runs import HISTORY
from cbo_opt.support.settings import Schedule

__all__ = [
    "ARS",
    "CBO",
    "CEM",
    "CMA",
    "HISTORY",
    "ICEM",
    "MPPI",
    "NATIVE",
    "AdaptiveCBO",
    "Algorithm",
    "AnnealedMPPI",
    "Engine",
    "Optimizer",
    "PolarizedCBO",
    "PredictiveSampling",
    "Result",
    "Schedule",
    "Setup",
    "Stage",
    "available",
    "load",
    "make",
    "minimize",
    "run",
]
