import control
import numpy as np
import pytest
import scipy

import jilc

DT = 0.001
HERTZ = np.geomspace(1, 450, 200)
S = control.tf("s")
SYSTEMS = {
    "lag": 50 / (S + 50),
    "unstable zero": (200 - S) * 90 / (S**2 + 30 * S + 18000),
    "mass and mode": 0.5 / (S**2 + 0.5 * S) * 5e5 / (S**2 + 30 * S + 5e5),
}
REFERENCE = np.sin(np.linspace(0, np.pi, 201)) ** 2


def sampled(name, delay=0):
    return control.c2d(SYSTEMS[name], DT) * control.tf([1], np.eye(1, delay + 1)[0], DT)


def at(system, hertz=HERTZ):
    return system(np.exp(2j * np.pi * DT * hertz))


def noisy(response, share, seed=0):
    return response * (1 + share * np.random.default_rng(seed).normal(size=(*response.shape, 2)) @ [1, 1j])


@pytest.mark.long
@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("delay", [0, 7])
def test_noisy_data_give_the_plant_and_its_delay(name, delay):
    true = sampled(name, delay)
    plant = jilc.from_frf(HERTZ, noisy(at(true), 0.01), DT)
    assert np.median(abs(plant.response(HERTZ) / at(true) - 1)) < 0.005
    wanted = control.forced_response(true, U=REFERENCE).outputs
    found = jilc.respond(jilc.Problem(plant, REFERENCE), REFERENCE[:-1])
    np.testing.assert_allclose(found, wanted, atol=0.03 * abs(wanted).max())
    assert plant.lag == delay and plant.order - len(SYSTEMS[name].poles()) in (0, 1)


@pytest.mark.long
def test_the_open_and_the_closed_loop_describe_one_machine():
    true, controller = sampled("lag"), control.tf([1.1, -1], [1, -1], DT)
    problems = [
        jilc.Problem(plant, REFERENCE, feedback=jilc.Feedback(controller))
        for plant in (
            jilc.from_lti(true),
            jilc.from_lti(control.frd(true, 2 * np.pi * HERTZ)),
            jilc.from_frf(HERTZ, at(control.feedback(true, controller)), DT, loop="closed"),
        )
    ]
    for problem in problems[1:]:
        np.testing.assert_allclose(
            *(jilc.respond(each, REFERENCE[1:]) for each in (problem, problems[0])), atol=1e-6
        )


@pytest.mark.long
@pytest.mark.parametrize("given", ["uncertainty", "responses"])
def test_what_is_uncertain_feeds_a_study(given):
    response = at(sampled("lag"))
    data = {"uncertainty": (response, 0.2), "responses": (np.outer([0.8, 1, 1.2], response), None)}[given]
    plant = jilc.from_frf(HERTZ, data[0], DT, uncertainty=data[1])
    law, spreads = jilc.FrequencyILC(plant, lam=1e-4), []
    for each in (plant, plant.nominal()):
        errors = jilc.study(jilc.Problem(each, REFERENCE), law, 1, jilc.Disturbance(noise=1e-9), 32).rms_error
        spreads.append(np.max(errors[:, 1] / errors[:, 0]))
    assert 0.1 < spreads[0] < 0.3 and spreads[1] < 0.01


def test_a_phase_of_the_wrong_sign_is_noticed():
    with pytest.warns(UserWarning, match="sign of the phase"):
        jilc.from_frf(HERTZ[::5], at(sampled("lag", 3))[::5].conj(), DT, order=1)


@pytest.mark.parametrize(
    ("hertz", "response", "cause"),
    [
        (HERTZ, abs(at(sampled("lag"))), "no phase"),
        (1e3 * HERTZ, at(sampled("lag")), "in hertz"),
        (HERTZ, at(sampled("lag"))[1:], "one value for each"),
        (HERTZ, np.append(np.nan, at(sampled("lag"))[1:]), "not finite"),
    ],
)
def test_bad_data_are_refused(hertz, response, cause):
    with pytest.raises(jilc.InputError, match=cause):
        jilc.from_frf(hertz, response, DT)


@pytest.mark.parametrize("period", [None, 500])
def test_an_estimate_in_closed_loop_is_as_good_as_it_says(period):
    rng, size = np.random.default_rng(0), 20_000
    drive = np.resize(rng.normal(size=period or size), size)
    # y(t+1) = 0.9·y(t) + 0.5·u(t) + w(t), under u = drive - y.
    y = scipy.signal.lfilter([0, 1], [1, -0.4], 0.5 * drive + 0.2 * rng.normal(size=size))
    hertz, response, shares = jilc.estimate_frf(drive - y, y, DT, excitation=drive, period=period)
    misses = abs(response - at(control.tf([0.5], [1, -0.9], DT), hertz)) / abs(response)
    assert np.mean(misses < shares) > 0.9 and np.median(shares) < 3.5 * np.median(misses)
