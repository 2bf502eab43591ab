"""The last stage, for the fits that the first two could not finish, on any linear solver.

It descends until the local model certifies a minimum or the steps stop helping. In the second case
it sweeps the doubtful directions with probes, goes on from anything lower, and otherwise takes the
verdict. A fit that fails after a quick beginning gets one more descent from its start.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlsq._arrays import choose, first_match
from jaxlsq._linalg.box import move
from jaxlsq._linear.point import Point
from jaxlsq._solver.probes import Sweep
from jaxlsq._solver.state import Proposal, Run
from jaxlsq._solver.status import Phase, Status
from jaxlsq._solver.steps import Stepper, Stepping
from jaxlsq._solver.task import LONG_DESCENT, Task
from jaxlsq._solver.verdict import Finding, conclude, examine

# Iterations without progress after which the damping has swept its whole range. Where the point is
# nearly an answer already, a quarter of them show that noise is what stops it.
_PATIENCE = 24


class Memory(NamedTuple):
    stepping: Stepping
    finding: Finding  # at the point that the sweep goes through
    sweep: Sweep
    deadline: Array  # for the second descent to get below the first; zero during the first
    failure: tuple[Array, Any, Array]  # the first one's status, named parameters and cost


@dataclasses.dataclass
class Careful:
    task: Task
    stepper: Stepper
    phases: tuple[Phase, ...] = (Phase.CAREFUL, Phase.PROBING)

    def start(self, run: Run) -> Memory:
        point, zero = run.point, jnp.int32(0)
        finding = Finding.blank(point.x)
        sweep = Sweep.planned(point, point.x, finding.unseen, finding.doubtful)
        failure = zero, run.named, point.cost
        return Memory(self.stepper.start(run.trial), finding, sweep, zero, failure)

    def evaluate(self, x: Array, probing: Array) -> tuple[Point, Any]:
        # Among many parameters no probe is corrected, so it needs no model.
        return self.stepper.system.evaluate(x, probing if self.task.is_crowded else False)

    def judge(self, run: Run, trial: Point, model: Any, memory: Memory) -> tuple[Array, Memory]:
        accepted, stepping = self.stepper.judge(run, trial, model, memory.stepping)
        return accepted, memory._replace(stepping=stepping)

    def propose(
        self, run: Run, trial: Point, model: Any, memory: Memory
    ) -> tuple[Proposal, Memory]:
        task, point, probing = self.task, run.point, run.status == Phase.PROBING
        objective, sweep = task.objective, memory.sweep
        x, predicted, survey, stepping = self.stepper.step(
            run, trial, model, memory.stepping, sweep.pinned()
        )
        descending = ~probing & (stepping.corrections == 0)
        # A descent this long has wandered, and may have passed a better basin by.
        wandered = (run.iterations >= LONG_DESCENT) & (task.guarded and not task.confined)
        finding = examine(objective, point, run.trail, survey, task.control.tol, wandered)
        finding = finding._replace(silent=finding.silent & ~jnp.asarray(task.unread))
        stepping = self.stepper.note_decrement(stepping, survey, finding.nearly & descending)
        patience = jnp.where(finding.nearly, _PATIENCE // 4, _PATIENCE)
        certified = regular = descending & finding.regular
        if task.evaluates_answer and not self.stepper.system.is_iterative:
            # Newton's last step is then made as an iteration, and the point after it is the answer.
            certified &= memory.finding.regular | (run.iterations >= task.control.max_iterations)
        ended = descending & ~regular & (finding.arrived | (stepping.idle >= patience))

        axes = finding.doubtful & (not task.is_crowded)
        planned = Sweep.planned(point, finding.reach, finding.unseen, axes)
        # Among many parameters a correction is too dear, and for a confined fit too bold.
        promised = jnp.where(task.is_crowded or task.confined, 0, predicted)
        seen = trial, promised, survey.nullity, memory.finding.flat
        sweep = sweep.after(objective, task.start, point, task.material(run), *seen)
        sweep, finding = choose(probing, (sweep, memory.finding), (planned, finding))
        over, lower = probing & sweep.is_over, sweep.lowest_cost < point.cost
        # Probes that stay nearby cannot clear a parameter that has any influence.
        higher = sweep.higher | (task.confined & ~finding.unseen)
        verdict, named = conclude(point.x, task.start, finding, sweep._replace(higher=higher))
        # A method that takes every step rejects only one that is not finite.
        broken = ~point.usable | ((stepping.rejections > 0) & (not task.rule.descends))
        cases = [
            (broken, Status.NON_FINITE),
            (certified, Status.CONVERGED),
            (over & lower & self._is_blind(point, finding), Status.DEGENERATE),
            (over & lower, Phase.CAREFUL if task.rule.descends else Status.STALLED),
            (over, verdict),
            (probing | ended, Phase.PROBING),
        ]
        status = first_match(cases, Phase.CAREFUL)

        next_probe = (status == Phase.PROBING) & (sweep.corrections == 0)
        x = jnp.where(next_probe, sweep.position(point.x, task.probed_box(point.x)), x)
        x = jnp.where(over, sweep.lowest_x, x)
        x = jnp.where((status >= 0) | regular, move(objective.box, point.x, finding.last_step), x)
        proposal = Proposal(x, status, stepping.damping, named & over)
        memory = memory._replace(finding=finding, sweep=sweep)
        again = jnp.array(False)
        # Without a quick stage, a second descent would only repeat the first.
        if task.guarded and task.has_quick_stage:
            again, proposal, memory = self._second_try(run, proposal, memory)
        return proposal, memory._replace(stepping=self.stepper.restarted(over | again, stepping))

    def _is_blind(self, point: Point, finding: Finding) -> Array:
        """Whether the method's model is all zero at the start. A probe's find would be a guess."""
        task = self.task
        nothing = jnp.all((point.diagonal == 0) & (point.gradient == 0) & (point.x == task.start))
        curved = ~jnp.any(finding.flat & ~finding.singular) & task.rule.exact
        return nothing & ~curved & task.objective.is_least_squares

    def _second_try(
        self, run: Run, proposal: Proposal, memory: Memory
    ) -> tuple[Array, Proposal, Memory]:
        """Go back to the start after a first failure. The lower of the two ends then stands."""
        task, status, point = self.task, proposal.status, run.point
        limit, (first_status, first_named, first_cost) = task.control.max_iterations, memory.failure
        again = (status > Status.NON_FINITE) & (memory.deadline == 0)
        again &= (run.iterations < limit) & jnp.any(point.x != task.start)
        ends = (status >= 0) | (run.iterations >= jnp.minimum(memory.deadline, limit))
        lost = (memory.deadline > 0) & ends & ~(point.cost <= first_cost + task.material(run))
        memory = memory._replace(
            deadline=jnp.where(again, run.iterations + 2 * LONG_DESCENT, memory.deadline),
            failure=choose(again, (status, proposal.named, point.cost), memory.failure),
        )
        proposal = choose(lost, proposal._replace(status=first_status, named=first_named), proposal)
        anew = proposal._replace(x=task.start, status=jnp.int32(Phase.CAREFUL))
        return again, choose(again, anew, proposal), memory
