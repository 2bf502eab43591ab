"""The last stage, for the fits that the first two could not finish, on any linear solver.

It descends until the local model certifies a minimum or the steps stop helping. In the second case
it sweeps the doubtful directions with probes, goes on from anything lower, and otherwise takes the
verdict. A fit that fails gets one more descent from its start.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import choose, first_match, positive_or_one
from jaxlsq._descent.state import Proposal, Run
from jaxlsq._descent.steps import Step, Stepper, Stepping
from jaxlsq._descent.task import LONG_DESCENT, Task
from jaxlsq._linalg.box import free_coordinates, move
from jaxlsq._systems.interface import Survey, System
from jaxlsq._systems.point import Point
from jaxlsq._verdict.probes import Sweep
from jaxlsq._verdict.status import Phase, Status
from jaxlsq._verdict.verdict import Finding, conclude, examine

# Iterations without progress after which the damping has swept its whole range. Where the point is
# nearly an answer already, a quarter of them show that noise is what stops it.
_PATIENCE = 24
# The steps that may follow a probe, to bring it down to the floor of a curved valley.
_MOST_CORRECTIONS = 3
# A second descent that is not below the first by this many iterations is given up.
_SECOND_TRY = 100


class Memory(NamedTuple):
    stepping: Stepping
    finding: Finding  # at the point that the sweep goes through
    sweep: Sweep
    corrections: Array  # made to this probe so far
    probe_cost: Array  # the lowest among them
    deadline: Array  # for the second descent; zero during the first
    failure: tuple[Array, Array, Array]  # the first one's status, named parameters and cost


@dataclasses.dataclass
class Careful:
    task: Task
    system: System
    phases: tuple[Phase, ...] = (Phase.CAREFUL, Phase.PROBING)

    @property
    def stepper(self) -> Stepper:
        return Stepper(self.task, self.system)

    def start(self, run: Run) -> Memory:
        x, cost, zero = run.trial, run.point.cost, jnp.int32(0)
        no, flags = jnp.array(False), jnp.zeros(x.shape, bool)
        finding = Finding(no, no, no, no, flags, flags, flags, flags, flags, zero, x)
        sweep = Sweep(x, x, flags, zero, zero, flags, flags, flags, zero, x, cost)
        stepping = self.stepper.start(x)
        return Memory(stepping, finding, sweep, zero, cost, zero, (zero, flags, cost))

    def evaluate(self, x: Array) -> tuple[Point, Any]:
        return self.system.evaluate(x)

    def judge(self, run: Run, trial: Point, model: Any, memory: Memory) -> tuple[Array, Memory]:
        accepted, stepping = self.stepper.judge(run, trial, model, memory.stepping)
        return accepted, memory._replace(stepping=stepping)

    def propose(
        self, run: Run, trial: Point, model: Any, memory: Memory
    ) -> tuple[Proposal, Memory]:
        task, point, probing = self.task, run.point, run.status == Phase.PROBING
        step, stepping = self.stepper.step(
            run, trial, model, memory.stepping, memory.sweep.pinned()
        )
        box, fits = task.objective.box, task.objective.is_least_squares
        finding = examine(point, run.trail, step.survey, box, task.control.tol, fits)
        # A descent this long has wandered, and may have passed a better basin by.
        wandered = (run.iterations >= LONG_DESCENT) & task.guarded
        finding = finding._replace(
            regular=finding.regular & ~step.on_kink & ~wandered,
            doubtful=finding.doubtful | wandered,
        )
        stepping = self.stepper.note_progress(stepping, step, finding.nearly)

        patience = jnp.where(finding.nearly, _PATIENCE // 4, _PATIENCE)
        descending = ~probing & ~stepping.correcting
        ended = descending & (finding.arrived | step.on_kink | (stepping.idle >= patience))
        correcting, swept = self._after_probe(run, trial, step, memory)
        planned = memory._replace(finding=finding, sweep=self._plan(run, step.survey, finding))
        memory = choose(probing, swept, planned)
        sweep, finding = memory.sweep, memory.finding

        status, named = conclude(
            point.x, task.start, finding, sweep.level, sweep.higher, sweep.nullity
        )
        lower = sweep.lowest_cost < point.cost
        # A method that is built on J has nothing to go by at a start where all of J is zero.
        blind = jnp.all((point.diagonal == 0) & (point.gradient == 0) & (point.x == task.start)) & (
            not task.rule.exact
        )
        over, regular = probing & sweep.is_over, descending & finding.regular
        status = first_match(
            [
                (~point.usable | self.stepper.is_broken(stepping), Status.NON_FINITE),
                (regular, Status.CONVERGED),
                (over & lower & blind, Status.DEGENERATE),
                (over & lower, Phase.CAREFUL if task.rule.descends else Status.STALLED),
                (over, status),
                (probing | ended, Phase.PROBING),
            ],
            Phase.CAREFUL,
        )
        x = jnp.where((status == Phase.PROBING) & ~correcting, sweep.position(point.x, box), step.x)
        x = jnp.where(over, sweep.lowest_x, x)
        x = jnp.where(status >= 0, move(box, point.x, finding.last_step), x)
        memory = memory._replace(stepping=self.stepper.restarted(over, stepping))
        proposal = Proposal(x, status, stepping.damping, named & over)
        return self._tried_again(run, proposal, memory) if task.guarded else (proposal, memory)

    def _plan(self, run: Run, survey: Survey, finding: Finding) -> Sweep:
        point = run.point
        height = jnp.abs(point.cost)
        if not self.task.objective.is_least_squares:
            height = jnp.maximum(height, jnp.abs(run.trail.first_cost))
        # At this distance, the curvature would have changed the cost by its whole size.
        straight = survey.direction * jnp.sqrt(2 * positive_or_one(height))
        axes = finding.doubtful & (not self.task.is_crowded)
        return Sweep.planned(point.x, point.cost, straight, finding.unseen, axes)

    def _after_probe(
        self, run: Run, probe: Point, step: Step, memory: Memory
    ) -> tuple[Array, Memory]:
        """Whether to correct this probe by `step`, and the memory with what it has shown."""
        task, point, sweep = self.task, run.point, memory.sweep
        first, usable = memory.corrections == 0, probe.usable
        margin = task.material(run) + jnp.where(usable, task.noise(probe), 0)
        # A later probe is further out, and more likely on a plateau. So it must gain twice as much.
        lowest = usable & (point.cost - probe.cost > 2 * (point.cost - sweep.lowest_cost) + margin)
        along_flat = first & usable & (sweep.line > 0)
        along_flat &= ~jnp.any(sweep.varied & ~memory.finding.flat)
        free = step.free & free_coordinates(task.objective.box, point.x, point.gradient)
        nullity = step.survey.nullity + jnp.sum(~free, dtype=jnp.int32)
        sweep = sweep._replace(
            lowest_x=jnp.where(lowest, probe.x, sweep.lowest_x),
            lowest_cost=jnp.where(lowest, probe.cost, sweep.lowest_cost),
            nullity=jnp.where(along_flat, jnp.minimum(sweep.nullity, nullity), sweep.nullity),
        )
        improved = usable & (first | (probe.cost < memory.probe_cost))
        cost = jnp.where(improved, probe.cost, jnp.where(first, jnp.nan, memory.probe_cost))
        # A correction is worth making if it promises to recover half of the rise.
        correcting = improved & (step.predicted > jnp.maximum(margin, (cost - point.cost) / 2))
        correcting &= (memory.corrections < _MOST_CORRECTIONS) & (run.status == Phase.PROBING)
        correcting &= not task.is_crowded
        outward = jnp.abs(probe.x) > jnp.abs(point.x)
        onward = sweep.having_seen(cost - point.cost, margin, outward)
        return correcting, memory._replace(
            sweep=choose(correcting, sweep, onward),
            corrections=jnp.where(correcting, memory.corrections + 1, 0),
            probe_cost=cost,
        )

    def _tried_again(self, run: Run, proposal: Proposal, memory: Memory) -> tuple[Proposal, Memory]:
        """Go back to the start after a first failure. The lower of the two ends then stands."""
        task, status, cost = self.task, proposal.status, run.point.cost
        again = (status > Status.NON_FINITE) & (memory.deadline == 0)
        again &= (run.iterations < task.control.max_iterations) & jnp.any(run.point.x != task.start)
        first_status, first_named, first_cost = memory.failure
        limit = jnp.minimum(memory.deadline, task.control.max_iterations)
        lost = (memory.deadline > 0) & ((status >= 0) | (run.iterations >= limit))
        lost &= ~(cost <= first_cost + task.material(run))
        proposal = choose(lost, proposal._replace(status=first_status, named=first_named), proposal)
        memory = memory._replace(
            stepping=self.stepper.restarted(again, memory.stepping),
            deadline=jnp.where(again, run.iterations + _SECOND_TRY, memory.deadline),
            failure=choose(again, (status, proposal.named, cost), memory.failure),
        )
        anew = proposal._replace(x=task.start, status=jnp.int32(Phase.CAREFUL))
        return choose(again, anew, proposal), memory
