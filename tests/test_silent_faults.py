"""Results that would be wrong without a word: each is right, or is refused, or draws a warning."""

import csv
import sys
import types
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jilc
from jilc import atomic
from jilc.files.tables import write_csv
from jilc.learners.laws import model_based
from jilc.numerics import interior_point
from jilc.plants.base import inner_programs
from jilc.signals import write_signals
from tests import cases

SETTINGS = types.SimpleNamespace(gain=1.0, table=np.ones(3))


class Rig:
    def step(self, t, y, u, p):
        return SETTINGS.gain * u[0]


class OwnPlant(jilc.Plant):
    params: None = None
    dt = None

    def start(self, delta):
        return (), delta

    def step(self, t, x, u, w):
        return (), jnp.asarray(SETTINGS.table)[t % 3] * u + w


class OwnLaw(jilc.Learner):
    def init(self, u0):
        return ()

    def update(self, state, u, e):
        return state, u + SETTINGS.gain * jnp.ones_like(e)


def step(t, y, u, p):
    return SETTINGS.gain * u[0]


def rhs(t, x, u, p):
    return jax.lax.cond(t < 9, lambda: SETTINGS.gain * u + 0 * x, lambda: 0 * x)


forward_rule, reverse_rule = jax.custom_jvp(lambda u: u), jax.custom_vjp(lambda u: u)
forward_rule.defjvps(lambda change, *_: SETTINGS.gain * change)
reverse_rule.defvjp(lambda u: (u, None), lambda _, slope: (SETTINGS.gain * slope,))


def forward_step(t, y, u, p):
    return forward_rule(u[0])


def reverse_step(t, y, u, p):
    return reverse_rule(u[0])


def slope(f):
    return jilc.linearise(jilc.Problem(jilc.NARX(f, 0, 0), cases.REFERENCE))[0, 0]


def first(t, x, p):
    return x[0]


def sampler(key, trials, horizon):
    return jilc.Realization(w=jnp.full((trials + 1, horizon), SETTINGS.gain))


def level(reference):
    return SETTINGS.gain + 0 * reference


def response(plant):
    return jilc.respond(jilc.Problem(plant, cases.REFERENCE), np.ones(cases.T))[1]


def on_a_rig():
    rig = jilc.Rig(OwnLaw(), cases.REFERENCE)
    rig.tell(np.zeros(cases.T))
    return rig.ask()[0]


BOUND = Rig().step
READERS = {
    "a global": lambda: response(jilc.NARX(step, 0, 0)),
    "a bound method": lambda: response(jilc.Delayed(jilc.NARX(BOUND, 0, 0), 0)),
    "a branch of an ODE": lambda: response(jilc.ODE(rhs, first, [0.0], 1.0, substeps=1)),
    "an array, in a subclass": lambda: response(OwnPlant()),
    "a rule for forward mode": lambda: slope(forward_step),
    "a rule for reverse mode": lambda: slope(reverse_step),
    "a sampler": lambda: jilc.simulate(
        cases.problem(), jilc.PILC(0.0), 0, jilc.Disturbance(sampler=sampler), 0
    ).y[1],
    "a law": lambda: jilc.simulate(cases.problem(), OwnLaw(), 1).u[0],
    "a law in a study": lambda: jilc.study(cases.problem(), OwnLaw(), 1, samples=1).peak_input[0],
    "a law on a rig": on_a_rig,
    "a basis function": lambda: jilc.simulate(
        cases.problem(), jilc.BasisILC(cases.RESPONSE, [level], coefficients=[1.0]), 0
    ).u[0],
}


def change(gain):
    SETTINGS.gain = SETTINGS.table[0] = gain
    return gain


@pytest.mark.parametrize("reader", READERS)
def test_code_whose_surroundings_have_changed_is_compiled_again(reader):
    for gain in (1.0, 5.0, 1.0 + 1e-9):
        assert change(gain) == pytest.approx(float(READERS[reader]()), rel=1e-12)


def test_a_plant_that_is_run_after_the_change_warns_and_spoils_no_other():
    change(2.0)
    problem = jilc.Problem(jilc.NARX(step, 0, 0), cases.REFERENCE)
    change(3.0)
    with pytest.warns(UserWarning, match="has changed since it was made"):
        jilc.respond(problem, np.ones(cases.T))
    assert change(2.0) == response(jilc.NARX(step, 0, 0))


def test_an_old_plant_in_a_new_problem_warns_though_nothing_is_compiled():
    change(4.0)
    response(plant := jilc.NARX(step, 0, 0))
    change(6.0)
    with pytest.warns(UserWarning, match="has changed since it was made"):
        jilc.Problem(plant, cases.REFERENCE)


def test_equal_code_shares_its_programs():
    assert len({jax.tree.structure(cases.problem(a=a)) for a in (0.1, 0.2)}) == 1


@pytest.mark.long(compiling=True)
def test_an_objective_is_read_anew_by_each_tuning():
    def objective(run):
        return (run.u[0] - SETTINGS.gain * cases.REFERENCE[1]) ** 2

    quick = {"free": "kp", "method": "evolution", "look_ahead": 1, "budget": 0.03, "advise": False}
    for gain in (0.3, 0.6):
        change(gain)
        found = jilc.tune(cases.problem(a=0.0), jilc.PILC(0.5), 1, objective=objective, **quick)
        assert found.learner.kp == pytest.approx(gain, rel=0.03)


@pytest.mark.parametrize(
    "system",
    [
        signal.ZerosPolesGain([[-0.2], [0.5]], [0.7, 0.5], [1.0, 2.0], dt=0.01),
        signal.TransferFunction([[1, 0.2], [2, -1]], [1, -1.2, 0.35], dt=0.01),
    ],
    ids=["zeros and poles", "polynomials"],
)
def test_scipy_s_systems_keep_their_outputs(system):
    u = np.arange(5.0)
    found = jilc.respond(jilc.Problem(jilc.from_lti(system), np.ones((6, 2))), u)
    wanted = [signal.lfilter([0, *num], [1, -1.2, 0.35], np.r_[u, 0]) for num in ([1, 0.2], [2, -1])]
    np.testing.assert_allclose(found, np.transpose(wanted), atol=1e-12)


@pytest.mark.parametrize("shape", [(), (10,), (2, 2), (10, 10), (4, 2, 2)])
@pytest.mark.parametrize("law", [jilc.AdaptiveILC, jilc.AdaptiveNormOptimalILC])
def test_an_estimate_with_no_gain_is_refused(law, shape):
    with pytest.raises(jilc.InputError, match="non-zero"):
        law(lam=1.0, theta0=np.zeros(shape))


def logs(axes, delay, samples=200):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(samples, axes))
    y = signal.lfilter([*[0] * (delay + 1), 0.5], [1, -0.8], u, axis=0) + 0.01 * rng.normal(size=u.shape)
    return [(u.squeeze(), y.squeeze())]


@pytest.mark.filterwarnings("ignore")
def test_a_linear_fit_with_dead_time_serves_as_a_model():
    problem = jilc.fit(logs(1, 2), "linear", order=1, delay=2).problem(cases.REFERENCE)
    laws = (jilc.NormOptimalILC(model, 0.01) for model in (problem, jilc.linearise(problem)))
    np.testing.assert_allclose(*(jilc.simulate(problem, law, 1).u for law in laws), atol=1e-9)
    with pytest.raises(jilc.InputError, match="not linear and constant"):
        jilc.NormOptimalILC(cases.problem(lambda t, y, u, p: jnp.where(t < 2, 0.1, 0.5) * y[0] + u[0]), 0.01)


@pytest.mark.parametrize("axes", [1, 2])
def test_a_fit_s_options_have_the_same_rules_on_any_number_of_axes(axes):
    with pytest.raises(jilc.InputError, match="7 outputs"):
        jilc.fit(logs(axes, 0), "linear", outputs=7)
    with pytest.raises(jilc.InputError, match="delay of 61 leaves too little of a record of 68"):
        jilc.fit(logs(axes, 61, 68), "linear", order=1, delay=61)


@pytest.mark.long
@pytest.mark.parametrize("axes", [1, 2])
def test_a_long_delay_is_fitted_on_any_number_of_axes(axes):
    found = jilc.fit(logs(axes, 61, 150), "linear", order=1, delay=61)
    assert np.all(np.equal(found.summary()["delay"], 61)) and np.all(found.validation_rmse < 0.03)


@pytest.mark.parametrize(
    "make",
    [
        lambda: jilc.fit(logs(33, 0), "linear"),
        lambda: jilc.from_lti((np.eye(33), np.eye(33), np.eye(33), 0, 1.0)),
        lambda: jilc.from_frf(np.arange(1, 21), np.full((20, 33, 1), 1j), 0.01),
        lambda: jilc.NARX(lambda t, y, u, p: jnp.full(33, u[0]), 0, 0),
        lambda: jilc.Rig(jilc.PILC(0.5), np.ones((50, 33))),
    ],
)
def test_too_many_axes_are_refused_with_the_limit(make):
    with pytest.raises(jilc.InputError, match=r"33 .*at most 32"):
        make()


POINTS = np.where(np.arange(cases.T + 1) % 6, np.nan, 1.0)


def test_the_weights_of_waypoints_go_with_their_reference(cli):
    points = cases.problem().replace(reference=POINTS).replace(u0=0.1)
    assert points.weights.sum() == 3 and points.replace(reference=cases.REFERENCE).weights is None
    np.testing.assert_array_equal(
        points.replace(reference=np.roll(POINTS, 1)).weights, np.roll(points.weights, 1)
    )
    assert cases.problem(weights=1 + cases.TIME).replace(reference=-cases.REFERENCE).weights is not None
    Path("job.toml").write_text(
        "plant = {num = [1], den = [1, -0.5], discrete = true}\n"
        "reference = {times = [0, 6, 12], values = [0, 1, 0], between = 'free'}"
    )
    write_signals("whole.csv", {"y": np.linspace(0, 1, cases.T + 1)})
    found = cli(
        "simulate", "job.toml", "--reference", "whole.csv", "--learner", "PILC", "--trials", 1, "--json"
    )
    assert found.json["rms_error"][0] == pytest.approx(
        np.sqrt(np.mean(np.linspace(0, 1, cases.T + 1)[1:] ** 2))
    )


@pytest.mark.parametrize("solver", [interior_point, model_based], ids=["QP", "conjugate gradients"])
def test_a_solver_that_stops_short_says_so(solver, recwarn):
    steps = 13 if solver is interior_point else 1001
    weights, model = 10.0 ** (np.arange(steps + 1) % 4), 0.5 ** np.arange(steps)
    problem = cases.problem().replace(reference=np.ones(steps + 1), u0=0, weights=weights)
    law = (
        jilc.ConstrainedILC(model, 0.1, y_max=0.9)
        if solver is interior_point
        else jilc.NormOptimalILC(model, 1)
    )
    assert jilc.simulate(problem, law, 1).status.unsolved == 0 and not recwarn
    with mock.patch.object(solver, "_MOST_ITERATIONS", 1):
        with pytest.warns(UserWarning, match="stopped short"):
            assert str(jilc.simulate(problem, law, 2).status) == "3 update(s) not solved"
        with pytest.warns(UserWarning, match="stopped short"):
            jilc.study(problem, law, 2, samples=1)
        with pytest.warns(UserWarning, match="stopped short"):
            jilc.Rig(law, problem.reference, weights=weights).tell(np.zeros(steps))


def test_a_folder_holds_one_tuning_whole(cli, monkeypatch):
    def tune(*more):
        options = "--learner PILC --trials 6 --method evolution --look-ahead 1 --budget 0.03 --no-advise"
        return cli("tune", "job.py:problem", *options.split(), *more)

    def files():
        return {path.name: path.read_bytes() for path in Path("jilc-out").iterdir() if path.is_file()}

    def interrupted(path, content):
        if path.name == "tuning.png" and content != before["tuning.png"]:
            raise KeyboardInterrupt
        write(path, content)

    Path("job.py").write_text("from tests import cases\nproblem = cases.problem()")
    assert tune().code == 0
    before, write = files(), atomic.write_atomically
    with monkeypatch.context() as patch:
        patch.setattr(atomic, "write_atomically", interrupted)
        assert tune("--peak-input", "0.45").code == 130 and files() == before
    assert tune("--peak-input", "0.01").code == 1 and "learner.json" not in files()
    assert Path("jilc-out/earlier/learner.json").read_bytes() == before["learner.json"]


@pytest.mark.parametrize("write", [write_csv, write_signals])
@pytest.mark.parametrize("name", ["a;=1+1", "=1+1", "a,@b", 'a;"=1', "a; +1"])
def test_a_name_is_no_formula_at_any_separator(write, name, tmp_path):
    write(tmp_path / "table.csv", {"first": [1.0], name: [2.0]})
    header = (tmp_path / "table.csv").read_text().splitlines()[0]
    for separator in ",;\t":
        cells = next(csv.reader([header], delimiter=separator))
        assert not any(cell.strip(' "').startswith(tuple("=+-@")) for cell in cells)
    assert [cell.replace("'", "") for cell in next(csv.reader([header]))] == ["first", name]
    assert jilc.read_signal(tmp_path / "table.csv", name).tolist() == [2.0]


def precisions(program):
    for equation in program.eqns:
        if equation.primitive.name in ("dot_general", "conv_general_dilated"):
            yield equation.params["precision"]
        for inner in inner_programs(equation):
            yield from precisions(inner)


def looped(t, x, u, p):
    return jax.lax.while_loop(lambda x: x[0] > 9, lambda x: x / 2, p @ x + u)


@pytest.mark.parametrize(
    ("problem", "learner"),
    [
        *((cases.problem, law) for law in cases.EVERY_LAW.values()),
        (lambda: jilc.examples.stage(40), jilc.PILC(1.0)),
        (lambda: jilc.examples.gantry(12), jilc.AdaptiveILC(coupling=np.ones((2, 2)))),
        (
            lambda: jilc.Problem(jilc.StateSpace(looped, first, np.zeros(2), np.eye(2)), cases.REFERENCE),
            jilc.PILC(1.0),
        ),
    ],
)
def test_every_product_keeps_its_digits_on_a_gpu(problem, learner):
    def error(problem, learner):
        return jilc.simulate(problem, learner, 1).rms_error[-1]

    problem = problem()
    traced = jax.make_jaxpr(jax.grad(error, (0, 1)))(problem, problem.fitted(learner))
    assert set(precisions(traced.jaxpr)) <= {(jax.lax.Precision.HIGHEST,) * 2}


@pytest.mark.parametrize("supported", [True, False])
def test_on_macos_a_file_reaches_the_disk(supported, tmp_path, monkeypatch):
    control = mock.Mock(F_FULLFSYNC=51, **{"fcntl.side_effect": None if supported else OSError})
    with monkeypatch.context() as patch, mock.patch("os.fsync") as fsync:
        patch.setattr(sys, "platform", "darwin")
        patch.setitem(sys.modules, "fcntl", control)
        atomic.write_atomically(tmp_path / "file", "text")
    assert control.fcntl.call_args.args[1] == 51 and fsync.called != supported
