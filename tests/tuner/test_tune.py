import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jilc
from jilc.tuner.options import Options
from jilc.tuner.request import Request
from jilc.tuner.starts import box_around, free_fields
from tests import cases

QUICK = {"advise": False, "method": "evolution", "look_ahead": 1, "budget": 0.03}


def tune(problem=None, learner=None, disturbance=None, **options):
    return jilc.tune(problem or cases.problem(), learner, cases.TRIALS, disturbance, **QUICK | options)


@pytest.mark.parametrize("method", ["gradient", "evolution"])
def test_it_finds_an_optimum_that_is_known(method):
    """On y = u + w, the mean square error is (1 - kp)^2K / 2 + σ²·(1 + kp·(1 - (1 - kp)^2K) / (2 - kp))."""
    kp = np.linspace(0.01, 1, 1000)
    left = (1 - kp) ** (2 * cases.TRIALS)
    curve = left / 2 + 0.01 * (1 + kp * (1 - left) / (2 - kp))
    result = tune(
        cases.problem(a=0.0),
        jilc.PILC(0.05),
        jilc.Disturbance(w=0.1, kind="gaussian"),
        free=["kp"],
        objective=lambda run: run.rms_error[-1] ** 2,
        method=method,
        budget=0.2,
    )
    assert result.method == method and result.learner.lead == 0
    assert np.interp(result.learner.kp, kp, curve) < 1.01 * curve.min()
    assert result.validation.tuned.score.value == pytest.approx(curve.min(), rel=0.05)


@pytest.mark.parametrize(
    "free", [None, ["gamma"], ["theta_max", "epsilon"], ["gamma", "theta_max", "theta0"]]
)
@pytest.mark.parametrize("schedule", [False, True])
def test_every_point_of_the_search_meets_19(free, schedule):
    request = Request.of(cases.problem(), None, Options(free=free, schedule=schedule))._replace(beta_f=1.5)
    start = jilc.AdaptiveILC(lam=2.0, gamma=(0.6, 0.2, 0.15, 0.05))
    box = box_around(request, start, free_fields(request, start))
    box = box.per_step(box.origin) if schedule else box
    points = np.clip(np.random.default_rng(0).uniform(-0.3, 1.3, (200, len(box.origin))), 0, 1)
    learners = jax.jit(jax.vmap(box.learner))(points)
    for i in range(len(points)):
        learner = jax.tree.map(lambda leaf, i=i: np.asarray(leaf)[i], learners).replace()
        gamma = learner.gamma
        assert np.all(gamma[0] + gamma[1] > gamma[2] + gamma[3])
        assert np.all(learner.lam > gamma[0] * (gamma[0] + gamma[1]) * 1.5 * learner.theta_max)


def test_a_seed_fixes_the_result_and_the_start_is_never_better():
    one, again, other = (tune(disturbance=cases.NOISE, seed=seed) for seed in (3, 3, 4))
    assert one.learner.lam == again.learner.lam != other.learner.lam
    for found in (one.validation, other.validation):
        assert found.tuned.score.low < found.tuned.score.value <= found.start.score.value


def test_ctrl_c_keeps_the_best_so_far():
    def interrupt(done, text):
        if done > 0.5:
            raise KeyboardInterrupt

    slow = jilc.AdaptiveILC(lam=50.0)
    result = tune(learner=slow, disturbance=cases.NOISE, progress=interrupt)
    assert result.interrupted and result.feasible and result.certificate.holds
    assert result.validation.tuned.score.value < 0.2 * result.validation.start.score.value


def test_the_observed_mode_leaves_algorithm_1_uncapped():
    result = tune(constraint="observed")
    peak = jilc.simulate(cases.problem(), result.learner, cases.TRIALS).max_estimate.max()
    assert np.isinf(result.learner.theta_max) and result.certificate.beta_theta_source == "observed"
    assert result.certificate.holds and not result.certificate.guaranteed
    assert result.learner.lam > result.learner.lam_bound(1.0, peak)


def test_a_run_that_reaches_round_off_prefers_the_quickest():
    result = jilc.tune(cases.problem(a=0.0), jilc.PILC(0.7), 60, free="kp", **QUICK)
    assert result.learner.kp == pytest.approx(1, abs=0.05)


@pytest.mark.long(compiling=True)
@pytest.mark.parametrize(
    ("objective", "over", "expected"),
    [
        ("final_max", "tail", lambda s: np.sort(s.max_error[:, -1])[-400:].mean()),
        ("average_rms", "mean", lambda s: s.rms_error[:, 1:].mean()),
    ],
)
def test_the_score_is_the_chosen_objective(objective, over, expected):
    result = tune(None, jilc.PILC, cases.NOISE, objective=objective, over=over)
    found = jilc.study(cases.problem(), result.learner, cases.TRIALS, cases.NOISE, 4000)
    assert result.validation.tuned.score.value == pytest.approx(expected(found), rel=0.05)


@pytest.mark.long(compiling=True)
def test_it_takes_every_kind_of_uncertainty():
    def bump(key, trials, horizon):
        return jilc.Realization(delta=jnp.full(trials + 1, 0.01 * jax.random.normal(key)))

    levels = {"noise": 0.01, "colour": 0.5, "repeating_w": 0.1, "fade": 0.9, "params": {"b": 0.1}}
    result = tune(None, jilc.PILC(0.05), jilc.Disturbance(0.01, sampler=bump, **levels))
    assert result.validation.tuned.score.value < 0.1 * result.validation.start.score.value


def test_the_peak_input_is_kept():
    free = tune(None, jilc.PILC, peak_input=9)
    with pytest.warns(UserWarning, match="passes peak_input after trial|good for"):
        held = tune(None, jilc.PILC, peak_input=0.45)
    peaks = [jilc.simulate(cases.problem(), r.learner, cases.TRIALS).max_input.max() for r in (free, held)]
    assert peaks[0] > 0.45 >= peaks[1] > 0.43
    later = jilc.simulate(cases.problem(), held.learner, 100).max_input
    assert (
        held.peak_kept_for == held.good_for == held.learner.forecast.good_for == np.argmax(later > 0.45) - 1
    )
    assert free.peak_kept_for is None and free.good_for is None


def test_each_input_s_peak_is_followed_past_the_look_ahead():
    problem = cases.axes(2, 2)
    limit = np.array([99, 0.7]) * jilc.simulate(problem, jilc.PILC(0.5), 50).max_by_input[-1]
    with pytest.warns(UserWarning, match="passes peak_input after trial|good for"):
        held = tune(problem, jilc.PILC(0.01), free="kp", peak_input=limit)
    later = jilc.simulate(problem, held.learner, 50).max_by_input
    assert held.feasible and held.peak_kept_for == np.argmax(later[:, 1] > limit[1]) - 1


@pytest.mark.long(compiling=True)
@pytest.mark.filterwarnings("ignore:The learner is good for")
def test_it_looks_past_the_tuned_trials():
    """This lead learns fastest at first, and amplifies the highest frequencies."""
    problem = jilc.Problem(jilc.from_lti(([900], [1, 42, 900]), 0.01), np.linspace(0, 1, 41))
    short, long = (
        tune(problem, jilc.PILC, look_ahead=ahead, budget=0.1, constraint="none") for ahead in (1, 60)
    )
    errors = [jilc.simulate(problem, r.learner, 60 * cases.TRIALS).rms_error for r in (short, long)]
    assert errors[0][-1] > 10 * errors[0][cases.TRIALS]
    assert errors[1][-1] <= 10 * errors[1][cases.TRIALS] and long.feasible


def test_it_says_when_nothing_is_feasible():
    with pytest.warns(UserWarning, match="No feasible learner"):
        result = tune(cases.problem(u0=1.0), jilc.PILC, peak_input=0.5)
    assert not result.feasible and "peak input" in result.validation.tuned.faults[0]


@pytest.mark.parametrize(("into", "out"), [(1e3, 1), (1e-3, 1), (1, 1e3), (1, 1e-3), (-1, 1)])
def test_units_and_sign_change_nothing(into, out):
    def relative(into, out):
        problem = cases.problem(b=into * out).replace(reference=out * cases.REFERENCE)
        found = tune(problem, None, jilc.Disturbance(0.01 * out, 0.01 * out)).validation.tuned
        return found.final_rms / found.first_rms

    assert relative(into, out) == pytest.approx(relative(1, 1), rel=0.01)


@pytest.mark.long(compiling=True)
def test_the_tuned_learner_carries_the_delay():
    result = tune(cases.problem().replace(plant=jilc.Delayed(cases.problem().plant, 3)))
    assert result.learner.delay == 3 and result.validation.tuned.final_rms < 0.01


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"free": ["lamda"]}, "Did you mean 'lam'"),
        ({"free": []}, "nothing to tune"),
        ({"method": "adam"}, "Unknown method"),
        ({"objective": "rms"}, "Unknown objective"),
        ({"growth_limit": 0.5}, "at least 1"),
        ({"learner": "PID"}, "Unknown law"),
        ({"learner": jilc.AdaptiveILC(theta0=-1.0)}, "Negate"),
        ({"learner": jilc.AdaptiveILC(lam=0.1, theta_max=1.0), "free": ["mu1"]}, "free lam"),
    ],
)
def test_a_bad_request_is_named(options, cause):
    with pytest.raises(jilc.InputError, match=cause):
        tune(**options)


@pytest.mark.long(compiling=True)
def test_compare_ranks_laws_on_the_same_realizations():
    laws = ["PILC", "GradientILC+Q", jilc.NormOptimalILC]
    found = jilc.compare(cases.problem(), laws, cases.TRIALS, cases.NOISE, look_ahead=1, budget=0.03)
    rows = found.summary()["ranking"]
    models = {"PILC": False, "GradientILC+Q": True, "NormOptimalILC": True}
    assert {row["law"]: row["uses_model"] for row in rows} == models
    assert [row["score"]["value"] for row in rows] == sorted(row["score"]["value"] for row in rows)
    assert len({row["first_rms"] for row in rows}) == 1
    assert len(found.plot().lines) == 3


def test_compare_leaves_out_laws_that_do_not_apply():
    problem = cases.problem(lambda t, y, u, p: jnp.where(t < 6, 1, -1) * u[0])
    with pytest.warns(UserWarning, match="A1"):
        found = jilc.compare(problem, ["AdaptiveILC", "GradientILC"], cases.TRIALS, look_ahead=1, budget=0.03)
    assert list(found.ranking) == ["GradientILC"] and "changes sign" in found.skipped["AdaptiveILC"]
    assert found.best.validation.tuned.final_rms < 1e-6
