"""One learner for several tasks. On y = b·u with a P law, each task's error has a closed form."""

import re
from pathlib import Path

import numpy as np
import pytest

import jilc
from jilc.signals import write_signals
from jilc.simulation.fast.stack import Stack
from tests import cases

QUICK = {"advise": False, "method": "evolution", "look_ahead": 1, "budget": 0.03}
OPTIONS = ("--trials", cases.TRIALS, "--look-ahead", 1, "--budget", 0.03)


def task(b, height=1.0, steps=cases.T, a=0.0):
    return cases.problem(a=a, b=b).replace(reference=height * np.sin(np.linspace(0, np.pi, steps + 1)), u0=0)


def tune(family, learner=None, **options):
    options = {"free": ["kp"]} | options if learner is None else options
    return jilc.tune(family, learner or jilc.PILC(0.1), cases.TRIALS, **QUICK | options)


def error(problem, kp):
    first = np.sqrt(np.mean(problem.reference[1:] ** 2))
    return first * abs(1 - kp * problem.plant.params["b"]) ** cases.TRIALS


def test_each_task_has_its_own_plant_reference_and_length():
    family = {"weak": task(0.5), "short": task(1.0, 2.0, 7), "strong": task(1.5, 3.0), "new": task(0.3, 0.5)}
    result = tune(family, held_out=["new"], over="tail")
    errors = {name: error(each, result.learner.kp) for name, each in family.items()}
    assert result.feasible
    assert {each.name: each.outcome.score.value for each in result.tasks} == pytest.approx(errors, abs=1e-12)
    assert result.held_out.score.value == pytest.approx(errors["new"]) and result.worst_task.name == "new"
    gains = np.linspace(0.5, 1.3, 2000)
    best = np.max([error(family[name], gains) for name in ("weak", "short", "strong")], axis=0).min()
    assert best <= result.validation.tuned.score.value * 1.01 <= 1.1 * best


def test_a_held_out_task_has_no_say_but_can_fail_the_learner():
    family = [task(1.0), task(0.9, 2.0)]
    mild = tune(family, held_out=task(0.5))
    with pytest.warns(UserWarning, match="No feasible learner.* on task 2"):
        harsh = tune(family, held_out=task(3.0))
    assert mild.feasible and not harsh.feasible and harsh.learner.kp == mild.learner.kp


def test_a_task_that_was_held_out_by_chance_is_tuned_on_if_it_fails():
    gains = [1.0, 0.9, 1.1, 1.05]
    (place,) = [i for i, each in enumerate(tune(list(map(task, gains))).tasks) if each.held_out]
    gains[place] = 3.0
    result = tune(list(map(task, gains)))
    assert result.feasible and result.learner.kp < 2 / 3 and result.held_out is None


def test_a_limit_holds_on_the_task_that_is_nearest_to_it():
    """The best gain for the others would make the input overshoot on the tall one."""
    result = tune([task(0.5, 0.1), task(0.5, 0.2), task(1.5, 3.0)], held_out=[], peak_input=2.2)
    assert result.feasible and 0.9 * 2.2 < 3.0 * result.learner.kp <= 2.2


def test_19_holds_on_a_held_out_plant_too():
    family = [task(b).replace(bounds=jilc.Bounds(b, b)) for b in (1.0, 0.8, 2.0)]
    result = tune(family, jilc.AdaptiveILC(), held_out=[2], free=["lam"])
    law = result.learner
    assert law.lam > law.gamma[0] * (law.gamma[0] + law.gamma[1]) * 2.0 * law.theta_max
    assert result.feasible and all(each.certificate.guaranteed for each in result.tasks)


def test_tasks_share_a_block_unless_the_law_would_see_a_difference():
    family = [{"problem": task(b, b)} for b in (1.0, 2.0)]
    fitted = {name: task(1.0).fitted(cases.LEARNERS[name]) for name in ("adaptive", "pd", "basis")}
    assert [name for name, law in fitted.items() if not Stack.of(family, law).mixes] == ["basis"]
    limited = [{"problem": task(1.0).replace(limits=jilc.Limits(u_max=most))} for most in (1.0, 2.0)]
    assert not Stack.of(limited, fitted["pd"]).mixes


def test_tasks_of_one_shape_are_traced_once():
    traces = []

    def objective(run):
        traces.append(1)
        return run.rms_error[-1]

    def count(tasks):
        traces.clear()
        tune(
            [task(1 + i / 20, 1 + i) for i in range(tasks)], held_out=[], objective=lambda run: objective(run)
        )
        return len(traces) - tasks  # Each task's request looks at the objective.

    assert count(2) == count(6)


def test_the_held_out_score_agrees_with_a_study_for_a_law_that_reads_the_reference():
    family = [task(1.0, height, a=0.5) for height in (1.0, 2.0, -0.7)]
    noise = [jilc.Disturbance(w=level) for level in (0.01, 0.01, 0.05)]
    result = tune(family, cases.LEARNERS["basis"], disturbance=noise, held_out=[-1], free=["lam"])
    study = jilc.study(family[-1], result.learner, cases.TRIALS, noise[-1], 1024, seed=5)
    assert result.held_out.score.value == pytest.approx(study.score().value, rel=0.03)


@pytest.mark.parametrize(
    ("family", "options", "cause"),
    [
        ([], {}, "empty"),
        ([task(1.0), "task"], {}, "Task 1: "),
        ([task(1.0), task(2.0)], {"held_out": [0, 1]}, "no task to tune on"),
        ([task(1.0), task(2.0)], {"held_out": [2]}, "task in held_out"),
        ([task(1.0), task(2.0)], {"disturbance": [None]}, "2 tasks, but 1 disturbances"),
        ([task(1.0), task(1.0, steps=7)], {"schedule": True}, "one length"),
        ([task(1.0), cases.axes(2, 2)], {}, "tune them apart"),
        ([task(1.0), task(-1.0)], {"learner": "AdaptiveILC"}, "opposite signs"),
    ],
)
def test_mistakes_are_named(family, options, cause):
    with pytest.raises(jilc.InputError, match=cause):
        tune(family, **options)


SPEC = """
[plant]
python = "mine.py:plant"
params = {a = 0, b = 1}
[reference]
file = "a.csv"
[tasks.usual]
[tasks.strong]
plant.params.b = 1.5
[tasks.tall]
reference.file = "b.csv"
held_out = true
"""


@pytest.fixture
def files(cli):
    Path("mine.py").write_text(
        "from tests import cases\nplant = cases.problem(a=0.0).plant\n"
        "family = [cases.problem(a=0.0, b=b) for b in (1.0, 0.5)]"
    )
    Path("job.toml").write_text(SPEC)
    for name, height in (("a.csv", 1), ("b.csv", 2)):
        write_signals(name, {"r": height * cases.REFERENCE})


def test_the_command_meets_each_problem_with_each_reference(cli, files):
    references = ("--reference", "a.csv", "--reference", "b.csv", "--held-out", "b.csv")
    law = ("--learner", "PILC", "--set", "lead=0", "--free", "kp", "--method", "evolution", "--no-advise")
    found = cli("tune", "mine.py:family", *references, *law, *OPTIONS, "--over", "tail", "--json").json
    kp = found["learner"]["kp"]
    assert {each["name"]: (each["held_out"], each["score"]["value"]) for each in found["tasks"]} == {
        f"{place}, {file}": (height == 2, pytest.approx(error(task(b, height), kp)))
        for place, b in enumerate((1.0, 0.5))
        for file, height in (("a.csv", 1), ("b.csv", 2))
    }


def test_a_spec_names_its_tasks(cli, files):
    spec = jilc.load_spec("job.toml")
    assert spec.held_out == ["tall"] and spec.tasks["strong"].problem.plant.params == {"a": 0, "b": 1.5}
    assert spec.tasks["tall"].problem.reference.max() == 2
    jilc.save("start.json", jilc.PILC(0.1))
    shown = cli("compare", "job.toml", "--laws", "start.json", *OPTIONS)
    assert shown.code == 0 and "worst" in shown.out and "on 2 tasks" in shown.out
    assert re.search(r"PILC +met, as evidence only", shown.out)
    law = ("--learner", "start.json", "--method", "evolution", "--no-advise")
    shown = cli("tune", "job.toml", *law, *OPTIONS)
    assert shown.code == 0 and "2 of 3 tasks" in shown.out and re.search(r"^ *tall +yes ", shown.out, re.M)
    run = cli("simulate", "job.toml", "--task", "strong", "--learner", "start.json", *OPTIONS[:2], "--json")
    assert run.json["rms_error"][-1] == pytest.approx(error(task(1.5), 0.1))


@pytest.mark.parametrize(
    ("arguments", "more", "cause"),
    [
        (("simulate",), "", "Add --task"),
        (("certify", "--task", "tal"), "", "Did you mean 'tall'"),
        (("tune", "--held-out", "job.toml"), "", "Every task is held out"),
        (("tune", "--held-out", "strang"), "", "Did you mean 'strong'"),
        (("tune", "job.toml"), "", "given twice"),
        (("tune",), "plant.parms.b = 2", "key in [tasks.tall.plant] 'parms'"),
        (("tune",), "tuning.trials = 2", "table or key in [tasks.tall] 'tuning'"),
        (("tune",), "plant.params.c = 2", "task tall, [plant]: Unknown plant parameter"),
        (("tune",), '[trial]\nfile = "log.csv"', "holds for one reference"),
    ],
)
def test_mistakes_in_a_command_are_named(cli, files, arguments, more, cause):
    Path("job.toml").write_text(SPEC + more)
    shown = cli(*arguments, "job.toml")
    assert shown.code == 2 and cause in shown.err
