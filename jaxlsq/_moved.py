"""Where each release defined the types that its pickles hold. A pickle names those modules."""

import sys
import types

from jaxlsq._api.bands import Band
from jaxlsq._api.inspect import Derivatives, PointKind
from jaxlsq._constraints.augmented_lagrangian import AugmentedLagrangian
from jaxlsq._constraints.barrier import Barrier
from jaxlsq._constraints.penalty import Penalty
from jaxlsq._problem.partition import Partition
from jaxlsq._results.solution import Intervals, ModuleSolution, Multipliers, Solution
from jaxlsq._results.summary import Summary
from jaxlsq._solver.gauss_newton import GaussNewton
from jaxlsq._solver.history import History
from jaxlsq._solver.levenberg_marquardt import LevenbergMarquardt
from jaxlsq._solver.newton import Newton
from jaxlsq._solver.newton_raphson import NewtonRaphson
from jaxlsq._solver.status import Status
from jaxlsq._statistics.record import Statistics

# The keys are a record, so they stay as they are when a module moves.
_HOMES: dict[str, tuple[type, ...]] = {
    "_api.bands": (Band,),
    "_api.inspect": (Derivatives, PointKind),
    "_api.solution": (Multipliers, Solution),
    "_api.summary": (Summary,),
    "_constraints.augmented_lagrangian": (AugmentedLagrangian,),
    "_constraints.barrier": (Barrier,),
    "_constraints.penalty": (Penalty,),
    "_descent.state": (History,),
    "_methods.gauss_newton": (GaussNewton,),
    "_methods.levenberg_marquardt": (LevenbergMarquardt,),
    "_methods.newton": (Newton,),
    "_methods.newton_raphson": (NewtonRaphson,),
    "_problem.partition": (Partition,),
    "_results.solution": (Intervals, ModuleSolution, Multipliers, Solution),
    "_results.summary": (Summary,),
    "_solver.state": (History,),
    "_solver.status": (Status,),
    "_statistics.covariance": (Statistics,),
    "_statistics.record": (Statistics,),
    "_verdict.status": (Status,),
}


def keep_old_names() -> None:
    """Put each type in its old modules, and make those that are gone. Call it after all imports."""
    for home, kinds in _HOMES.items():
        name = f"jaxlsq.{home}"
        module = sys.modules.setdefault(name, types.ModuleType(name))
        for kind in kinds:
            setattr(module, kind.__name__, kind)
