"""Accuracy beside the peers, all at their default settings: `python -m benchmarks.accuracy`."""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxlsq
from tests.problems import hock_schittkowski, minpack, nist


def ours(**options):
    def make(residual):
        def solve(start):
            solution = jaxlsq.least_squares(residual, start, **options)
            return np.asarray(solution.x), bool(solution.success)

        return solve

    return make


def by_scipy(method):
    def make(residual):
        fun, jac = jax.jit(residual), jax.jit(jax.jacfwd(residual))

        def solve(start):
            try:
                result = scipy.optimize.least_squares(fun, start, jac, method=method)
            except ValueError:  # it refuses a start where the residuals overflow
                return start, False
            return result.x, result.success

        return solve

    return make


def by_optimistix(residual):
    import optimistix

    solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)

    @jax.jit
    def run(start):
        result = optimistix.least_squares(
            lambda p, _: residual(p), solver, start, max_steps=1000, throw=False
        )
        return result.value, result.result == optimistix.RESULTS.successful

    return lambda start: tuple(map(np.asarray, run(jnp.asarray(start))))


SOLVERS = {
    "jaxlsq": ours(),
    "jaxlsq, tol=0": ours(tol=0.0),
    "SciPy trf": by_scipy("trf"),
    "SciPy lm": by_scipy("lm"),
    "optimistix LM, 1e-8": by_optimistix,
}


def on_nist(solvers, seeds):
    print(
        "NIST StRD: 54 starts, and 540 more for each seed at the certified values times 2^U(-1, 1)"
    )
    digits = {name: [] for name in solvers}
    reached = {name: np.zeros(seeds) for name in solvers}
    generators = [np.random.default_rng(seed) for seed in range(seeds)]
    for problem in map(nist.load, nist.NAMES):
        residual = lambda b, p=problem: p.residual(b, p.x, p.y)
        shape = (20, len(problem.certified))
        scattered = [problem.certified * 2 ** rng.uniform(-1, 1, shape) for rng in generators]
        good = lambda x, p=problem: is_certified_cost(p, x)
        for name, make in solvers.items():
            solve = make(residual)
            results = map(solve, problem.starts)
            digits[name] += [(nist.digits(x, problem.certified), ok) for x, ok in results]
            reached[name] += [
                sum(good(solve(start)[0]) for start in starts) for starts in scattered
            ]
    print(
        f"{'':22}{'6+ digits':>10}{'mean':>7}{'worst':>7}{'false successes':>17}  scattered starts"
    )
    for name, rows in digits.items():
        found, ok = np.array(rows, float).T
        shares = " ".join(f"{count / 540:.1%}" for count in reached[name])
        print(
            f"{name:22}{np.sum((found >= 6) & (ok == 1)):10}{found.mean():7.2f}{found.min():7.2f}"
            f"{np.sum((found < 4) & (ok == 1)):17}  {shares}"
        )


def from_far_starts(solvers):
    print("\nNIST from 540 starts at the certified values times 10^U(-1, 1), and from all ones")
    reached = {name: np.zeros(2, int) for name in solvers}
    for index, problem in enumerate(map(nist.load, nist.NAMES)):
        residual = lambda b, p=problem: p.residual(b, p.x, p.y)
        rng, size = np.random.default_rng(index), len(problem.certified)
        starts = [*problem.certified * 10 ** rng.uniform(-1, 1, (20, size)), np.ones(size)]
        for name, make in solvers.items():
            ends = (x for x, _ in map(make(residual), starts))
            good = [is_certified_cost(problem, x) for x in ends]
            reached[name] += sum(good[:-1]), good[-1]
    for name, (far, ones) in reached.items():
        print(f"{name:22}{far / 540:10.1%}{ones:4} of 27")


def is_certified_cost(problem, x):
    squares = np.sum(np.square(problem.residual(x, problem.x, problem.y)))
    # Lanczos1's certified sum of squares is rounding noise, hence the absolute part.
    return bool(squares <= problem.rss * (1 + 1e-6) + 1e-20)


def on_minpack(solvers):
    print("\nMoré-Garbow-Hillstrom: runs of 53 that end no worse than MINPACK")
    for name, make in solvers.items():
        missed = [
            f"{run.name} x{run.factor}"
            for run in minpack.runs()
            if not minpack.matches(run, make(run.residual)(run.start)[0])
        ]
        print(f"{name:22}{53 - len(missed):10}  {', '.join(missed)}")


def by_slsqp(problem):
    def constraint(kind, function, sign):
        signed = lambda x: sign * function(x)
        return {"type": kind, "fun": jax.jit(signed), "jac": jax.jit(jax.jacfwd(signed))}

    given = (("eq", problem.eq, 1), ("ineq", problem.ineq, -1))
    result = scipy.optimize.minimize(
        jax.jit(problem.objective),
        np.array(problem.start, float),
        jac=lambda x, f=jax.jit(jax.grad(problem.objective)): np.array(f(x)),  # noqa: B008
        bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
        constraints=[constraint(*entry) for entry in given if entry[1] is not None],
        method="SLSQP",
        options={"maxiter": 1000, "ftol": 1e-10},
    )
    return result.x, result.success


def constrained_by(method):
    def solve(problem):
        solution = hock_schittkowski.solve(problem, method)
        jax.clear_caches()
        return np.asarray(solution.x), bool(solution.success)

    return solve


def on_hock_schittkowski(everything):
    problems = hock_schittkowski.PROBLEMS
    if everything:
        problems = dict(list(problems.items())[::4])
    print(
        f"\nHock-Schittkowski: of {len(problems)}, feasible to 1e-6 and within 1e-5 of the best "
        "known"
    )
    solvers = {"jaxlsq": constrained_by(None), "SciPy SLSQP": by_slsqp}
    if everything:
        solvers["jaxlsq Penalty()"] = constrained_by(jaxlsq.Penalty())
        solvers["jaxlsq Barrier()"] = constrained_by(jaxlsq.Barrier())
    for name, solve in solvers.items():
        missed, infeasible = [], 0
        for number, problem in problems.items():
            x, ok = solve(problem)
            infeasible += ok and not hock_schittkowski.violation(problem, x) <= 1e-6
            if not (ok and hock_schittkowski.is_solved(problem, x)):
                missed.append(number)
        print(
            f"{name:22}{len(problems) - len(missed):10}  infeasible successes {infeasible}; "
            f"missed {missed}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sets", nargs="*", default=["nist", "far", "minpack", "hs"], help="nist, far, minpack, hs"
    )
    parser.add_argument("--seeds", type=int, default=3, help="draws of the scattered NIST starts")
    parser.add_argument(
        "--every-method",
        action="store_true",
        help="compare with Penalty and Barrier, on every fourth problem",
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)  # SciPy's overflows on the way
    if "nist" in options.sets:
        on_nist(SOLVERS, options.seeds)
    if "far" in options.sets:
        from_far_starts({name: SOLVERS[name] for name in ("jaxlsq", "SciPy lm")})
    if "minpack" in options.sets:
        on_minpack(SOLVERS)
    if "hs" in options.sets:
        on_hock_schittkowski(options.every_method)
