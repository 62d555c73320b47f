"""The exported C, compiled strictly and run under the sanitizers, against the rig that it came from."""

import json
import re
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest

import jilc
from jilc.rigs.export.parts import Target
from jilc.rigs.export.writing import export_c

pytestmark = pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-Wshadow", "-Wconversion"]
SANITIZED = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
NOT_FINITE, TABLE_ALONE, GROWTH, OUTPUT, CLIMB, INPUT_NOT_FINITE = range(1, 7)
DRIVER = """
#include <stdio.h>
#include <string.h>
#include "ilc.h"
static ilc_state state;
static ilc_real u[ILC_U_SIZE], y[ILC_Y_SIZE];
int main(void) {
    int code = (int)sizeof state;
    memset(&state, 0xff, sizeof state);
    ilc_start(&state, u);
    for (;;) {
        fwrite(&code, sizeof code, 1, stdout);
        fwrite(u, sizeof u, 1, stdout);
#if ILC_LEARNS
        fwrite(state.best_input, sizeof u, 1, stdout);
#else
        fwrite(u, sizeof u, 1, stdout);
#endif
        fflush(stdout);
        if (!fread(y, sizeof y, 1, stdin) || !fread(u, sizeof u, 1, stdin)) return 0;
        code = ilc_update(&state, y, u);
    }
}
"""


def cc(folder, *arguments):
    done = subprocess.run(["cc", *STRICT, *SANITIZED, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


class Controller:
    """An export, in a process of its own."""

    def __init__(self, rig, folder, real):
        self.folder, self.real, self.shape = folder, real, rig.ask().shape
        self.export = export_c(rig, folder, Target(real, 2**25))
        (folder / "driver.c").write_text(DRIVER)
        cc(folder, "-c", "ilc.c", "ilc_table.c")
        cc(folder, "driver.c", "ilc.o", "ilc_table.o", "-lm", "-o", "driver")
        self.process = subprocess.Popen([folder / "driver"], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self._answer() == self.export.state_bytes

    def _answer(self):
        code = int(np.frombuffer(self.process.stdout.read(4), np.int32)[0])
        size = 2 * int(np.prod(self.shape)) * np.dtype(self.real).itemsize
        both = np.frombuffer(self.process.stdout.read(size), self.real).astype(float)
        self.u, self.best = both.reshape(2, *self.shape)
        return code

    def update(self, y, u=None):
        for signal in (y, self.u if u is None else u):
            self.process.stdin.write(np.asarray(signal, self.real).tobytes())
        self.process.stdin.flush()
        return self._answer()

    def self_test(self):
        cc(self.folder, "test_ilc.c", "ilc.o", "ilc_table.o", "-lm", "-o", "test")
        return subprocess.run([self.folder / "test"], capture_output=True).returncode

    def close(self):
        self.process.communicate()
        assert self.process.returncode == 0


@pytest.fixture
def exported(tmp_path):
    made = []

    def export(rig, real=np.float64):
        made.append(Controller(rig, tmp_path / f"c{len(made)}", real))
        return made[-1]

    yield export
    for controller in made:
        controller.close()


def tell(rig, y, u=None, **options):
    with warnings.catch_warnings(action="ignore"):
        rig.tell(y, u, accept=True, repeat=True, **options)


T = 14
RESPONSE = 0.8 * 0.6 ** np.arange(T)
BUMP = np.sin(np.linspace(0, np.pi, T + 1)) ** 2


def random_case(kind, seed):
    """A rig with random parameters and guards, and a noisy, nonlinear machine for it."""
    rng = np.random.default_rng(seed)
    draw, several = rng.uniform, kind.endswith("axes")
    delay, (p, m) = int(rng.integers(3)), ((3, 2) if several else (1, 1))
    gains = np.eye(p, m) + draw(-0.2, 0.2, (p, m))
    model = np.r_[np.zeros(delay), RESPONSE][:T, None, None] * gains
    given = model if several else model[:, 0, 0]
    steps, rows = (lambda a, b: draw(a, b, T)), (lambda *shape: draw(1, 3, shape))
    axes = jilc.Axes(
        m,
        p,
        delays=[1, 0, 2][:p],
        input_scales=draw(0.5, 2, m),
        output_scales=draw(0.5, 2, p),
        mixing=gains.T,
    )
    learner = {
        "adaptive": lambda: jilc.AdaptiveILC(lam=draw(0.3, 2), mu1=draw(0.01, 1), theta0=draw(0.4, 1)),
        "adaptive, scheduled": lambda: jilc.AdaptiveILC(
            lam=steps(0.3, 2),
            gamma=draw(0.1, 1, (5, T)) * 0.5 ** np.arange(5)[:, None],
            mu1=steps(0.01, 0.1),
            mu2=steps(0, 0.02),
            epsilon=steps(0.4, 0.6),
            theta0=0.9 * RESPONSE,
            theta_max=steps(0.65, 0.8),
            anneal=rows(6, T),
            band=int(rng.integers(2, 6)),
        ),
        "adaptive, filtered": lambda: jilc.QFilter(
            jilc.AdaptiveILC(gamma=[0.9], mu1=0.05, epsilon=0.8, band=1, anneal=rows(5), axes=axes),
            draw(0.3, 0.8),
        ),
        "PD, filtered": lambda: jilc.QFilter(
            jilc.PDILC(steps(0.2, 0.6), draw(0, 0.3), draw(0, 1.5), anneal=rows(6)), draw(0.3, 0.8)
        ),
        "P, axes": lambda: jilc.PILC(draw(0.2, 0.6, m), draw(0, 1, m), anneal=rows(5, T), axes=axes),
        "norm-optimal, axes": lambda: jilc.NormOptimalILC(
            given, draw(0.3, 2, m), draw(0, 0.05), anneal=rows(5), axes=axes
        ),
        "gradient": lambda: jilc.GradientILC(given, draw(0.1, 0.3)),
        "frequency": lambda: jilc.FrequencyILC(given, gain=draw(0.3, 1), cutoff=draw(0.4, 0.8)),
        "basis": lambda: jilc.BasisILC(given, ["position", "velocity"], draw(0, 1)),
    }[kind]().replace(delay=delay)
    shaped = (lambda x: x) if several else (lambda x: x[:, 0])

    def machine(u):
        u = (u + 0.2 * np.sin(2 * u)).reshape(T, m)
        y = [np.zeros(p), *(np.einsum("kij,kj->i", model[: t + 1], u[t::-1]) for t in range(T))]
        return shaped(y + 0.01 * rng.standard_normal((T + 1, p)))

    rig = jilc.Rig(
        learner,
        shaped(BUMP[:, None] * draw(1, 2, p)),
        shaped(draw(-0.1, 0.1, (T, m))),
        weights=shaped(draw(0.2, 2, (T + 1, p)) * (draw(size=(T + 1, p)) > 0.1)),
        limits=jilc.Limits(draw(-0.2, -0.05), draw(0.5, 1), draw(0.15, 0.4), draw(-0.1, 0.1)),
        max_step=draw(0.1, 0.4, m),
    )
    return rig, machine, rng


KINDS = ["adaptive", "adaptive, scheduled", "adaptive, filtered", "PD, filtered", "P, axes"]
KINDS += ["norm-optimal, axes", "gradient", "frequency", "basis"]


def largest_gap(rig, controller, machine, rng, trials=8):
    """Each goes on from its own state. Some trials apply another input than the one asked for."""
    assert controller.export.table_alone is None
    assert np.array_equal(controller.u, rig.ask())
    gaps = []
    for k in range(trials):
        u = rig.ask() + (k % 3 == 1) * 0.05 * rng.standard_normal(controller.shape)
        tell(rig, y := machine(u), u)
        assert bool(controller.update(y, u)) == bool(rig.stopped)
        if rig.stopped:
            break
        gaps.append(np.abs(controller.u - rig.ask()).max())
    assert np.array_equal(controller.best, rig.best_input())
    return max(gaps)


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)), ids=KINDS)
def test_each_update_matches_the_rig(seed, kind, exported):
    rig, machine, rng = random_case(kind, seed)
    for _ in range((3 + seed) % 4):
        tell(rig, machine(rig.ask()))
    controller = exported(rig)
    assert largest_gap(rig, controller, machine, rng) < 1e-10
    assert len(rig.trials) >= 8
    assert controller.self_test() == 0


def test_it_goes_on_after_a_new_reference_and_a_short_trial(exported):
    rig, machine, rng = random_case("adaptive", 0)
    for _ in range(2):
        tell(rig, machine(rig.ask()))
    rig.change_reference(0.7 * BUMP)
    tell(rig, machine(rig.ask())[:9], short=8)
    assert largest_gap(rig, exported(rig), machine, rng) < 1e-10


@pytest.mark.parametrize(
    ("before", "errors", "code"),
    [
        ([], [1.0, 2.9, 3.1], GROWTH),
        ([1.0, 0.5], [0.01, 0.19, 0.21], CLIMB),
        ([1.0, 0.01], [0.21], CLIMB),
        ([1.0, 0.01, 0.3], [1.4, 1.6], CLIMB),  # Resumed after the third.
        ([-2.0], [4.9, 5.1], OUTPUT),
    ],
)
def test_it_stops_when_the_rig_does(before, errors, code, exported):
    rig = jilc.Rig(jilc.PILC(0.5), np.ones(T + 1), y_min=-4)
    for error in before:
        tell(rig, rig.reference - error)
        rig.resume(3.0)
    controller = exported(rig)
    for error in errors:
        assert not rig.stopped
        u = controller.u
        tell(rig, y := rig.reference - error)
        assert controller.update(y) == (code if rig.stopped else 0)
    assert rig.stopped
    assert controller.update(rig.reference) == code
    assert np.array_equal(controller.u, u)
    assert np.allclose(controller.best, rig.best_input(), rtol=0, atol=1e-12)


def test_a_nan_changes_nothing_and_an_overflow_stops(exported):
    rig, machine, rng = random_case("adaptive", 0)
    controller = exported(rig)
    for bad, at in ((np.nan, 0), (np.nan, T), (-np.inf, 3)):
        assert controller.update(np.where(np.arange(T + 1) == at, bad, BUMP)) == NOT_FINITE
    assert largest_gap(rig, controller, machine, rng) < 1e-10
    assert controller.update(BUMP, np.full(T, np.nan)) == NOT_FINITE

    controller = exported(jilc.Rig(jilc.PILC(1e30), BUMP, growth_limit=None), np.float32)
    assert controller.update(np.full(T + 1, 1e20)) == INPUT_NOT_FINITE
    assert not controller.u.any()


def test_float_keeps_the_limits_exactly(exported):
    limits, rng = jilc.Limits(-0.1, 0.3, rate=0.1, rest=0.1), np.random.default_rng(0)
    rig = jilc.Rig(jilc.PILC(0.5), BUMP, 9 * (BUMP[1:] - 0.5), limits=limits, max_step=0.1, growth_limit=None)
    controller, steps = exported(rig, np.float32), []
    for _ in range(200):
        u = controller.u
        assert u.min() >= -0.1 and u.max() <= 0.3 and np.abs(np.diff(u, prepend=0.1)).max() <= 0.1
        assert controller.update(rng.standard_normal(T + 1)) == 0
        steps.append(np.abs(controller.u - u).max())
    assert 0.0999 < max(steps) <= 0.1


@pytest.mark.parametrize("law", ["adaptive", "norm-optimal"])
def test_float_learns_the_servo_to_its_noise_floor(law, exported):
    servo, rng, noise = jilc.examples.servo(), np.random.default_rng(0), 1e-4
    G = np.asarray(jilc.linearise(servo))
    if law == "adaptive":  # With no filter it learns more of the noise, in double as in float.
        learner = jilc.QFilter(jilc.AdaptiveILC(theta0=0.8 * G[:, 0], lam=0.05, mu2=0, band=60), 0.25)
    else:
        learner = jilc.NormOptimalILC(0.8 * G[:, 0], lam=2.0)
    controller, errors = exported(jilc.Rig(learner, servo.reference), np.float32), []
    for _ in range(60):
        y = np.r_[0, G @ controller.u] + noise * rng.standard_normal(301)
        errors.append(np.sqrt(np.mean((servo.reference - y)[1:] ** 2)))
        assert controller.update(y) == 0
    assert errors[0] > 0.5 and np.mean(errors[-20:]) < 1.1 * noise
    assert controller.self_test() == 0


def test_the_self_test_notices_a_wrong_build(exported):
    controller = exported(jilc.Rig(jilc.PILC(0.5), BUMP))
    source = controller.folder / "ilc.c"
    source.write_text(source.read_text().replace("5.0000000000000000E-01", "5.00001E-01"))
    cc(controller.folder, "-c", "ilc.c")
    assert controller.self_test() == 3


def test_the_library_needs_only_math_h(exported):
    folder = exported(random_case("adaptive", 0)[0]).folder
    subprocess.run(["cc", *STRICT, "-O2", "-ffreestanding", "-c", "ilc.c"], cwd=folder, check=True)
    needed = subprocess.check_output(["nm", "-u", "ilc.o"], cwd=folder, text=True)
    names = {line.split()[-1].strip("_") for line in needed.splitlines()}
    assert names - {"GLOBAL_OFFSET_TABLE", "stack_chk_fail"} <= {"ilc_table", "fabs", "sqrt", "nextafter"}
    fast = subprocess.run(["cc", "-ffast-math", "-c", "ilc.c"], cwd=folder, capture_output=True, text=True)
    assert "without -ffast-math" in fast.stderr


class Clipped(jilc.PILC):
    def update(self, state, u, e, task):
        return state, u + e.clip(-1e6, 1e6)


@pytest.mark.parametrize(
    ("learner", "reason"),
    [
        (lambda: jilc.AdaptiveNormOptimalILC(), "has no form in C"),
        (lambda: jilc.AdaptiveILC(axes=jilc.Axes(2, 2)), "only on one axis"),
        (lambda: jilc.BasisILC(RESPONSE, ["position"], anneal=[1, 2]), "no fixed linear map"),
        (lambda: Clipped(0.5), "code of your own"),
    ],
)
def test_other_laws_export_the_table_alone(learner, reason, exported):
    learner = learner()
    reference = BUMP if learner.axes is None else np.c_[BUMP, BUMP]
    rig = jilc.Rig(learner, reference, 0.3 * reference[1:])
    controller = exported(rig)
    assert reason in controller.export.table_alone
    assert "table alone, because" in (controller.folder / "ilc.h").read_text()
    assert controller.update(0 * reference) == TABLE_ALONE
    assert np.array_equal(controller.u, rig.ask())


def test_a_periodic_table_keeps_its_seam(exported):
    wave = np.cos(np.linspace(0, 2 * np.pi, 21))
    rig = jilc.Rig(jilc.PILC(0.5), wave, wave[1:], limits=jilc.Limits(rate=0.4), periodic=True)
    for _ in range(3):
        rig.tell(np.r_[rig.ask()[-1], rig.ask()] / 2, accept=True)
    controller = exported(rig)
    assert "periodic task" in " ".join((controller.folder / "ilc.h").read_text().split())
    assert rig.ask()[0] > 0.8 and controller.update(0 * wave) == TABLE_ALONE
    np.testing.assert_allclose(controller.u, rig.ask(), atol=1e-12)


def test_the_command(cli):
    rig = jilc.Rig(jilc.PILC(0.5), BUMP, dt=1e-3)
    tell(rig, 0.5 * BUMP)
    rig.save("rig/rig.json")

    def export(*options):
        return cli("rig", "export", "rig", "--out", "out", "--to", *options)

    def files():
        return sorted(path.name for path in Path("out").iterdir())

    assert "bytes of RAM" in export("c").out
    assert files() == ["ilc.c", "ilc.h", "ilc_table.c", "test_ilc.c"]
    assert "Raise --max-mib" in export("c", "--max-mib", "1e-5", "--float", "--json").json["table_alone"]
    assert files() == ["ilc.c", "ilc.h", "ilc_table.c"]
    assert "typedef float ilc_real;" in Path("out/ilc.h").read_text()
    assert [export(*bad).code for bad in (["rust"], ["c", "--max-mib", "nan"])] == [2, 2]

    tell(rig, 9 * BUMP)
    rig.save("rig/rig.json")
    stopped = export("st")
    assert stopped.code == 1 and "Nothing was exported" in stopped.out and "ilc_table.st" not in files()
    assert export("st", "--best", "--json").json["best_trial"] == 0


NAMES = ['a*/ int x; /*"\\', "b *) END_VAR (* {x} '$", "??/", "µ%s$real//"]


def test_names_cannot_break_out(cli):
    law = type("*/ #error *) x", (Clipped,), {})
    u0 = np.random.default_rng(0).standard_normal((T, 4)) * [1, 1e-7, 1e20, 0]
    rig = jilc.Rig(jilc.PILC(0.5), np.tile(BUMP[:, None], 4), u0, inputs=NAMES, outputs=4, dt=0.5)
    rig.save("rig/rig.json")
    for language in ("c", "st"):
        assert cli("rig", "export", "rig", "--to", language, "--out", ".").code == 0
    Path("names.c").write_text(
        '#include <stdio.h>\n#include "ilc.h"\n'
        "int main(void) { for (int j = 0; j < ILC_INPUTS; j++) puts(ilc_input_names[j]); return 0; }\n"
    )
    cc(".", "names.c", "ilc.c", "ilc_table.c", "-lm", "-o", "names")
    assert subprocess.check_output(["./names"]).decode().splitlines() == NAMES

    text = Path("ilc_table.st").read_text(encoding="ascii")
    comments = re.findall(r"\(\*(.*?)\*\)", text, re.DOTALL)
    assert not re.search(r"[*{}'$]|//", "".join(comments))
    code = " ".join(re.sub(r"\(\*.*?\*\)", "", text, flags=re.DOTALL).split())
    arrays = "".join(rf"ILC_U{j} : ARRAY\[0\.\.13\] OF LREAL := (\[[-+.,E\d ]*\]); " for j in range(1, 5))
    whole = rf"VAR_GLOBAL CONSTANT ILC_STEPS : DINT := 14; ILC_DT : LREAL := 5\.0+E-01; {arrays}END_VAR"
    assert np.array_equal(np.transpose([json.loads(x) for x in re.fullmatch(whole, code).groups()]), u0)

    export_c(jilc.Rig(law(0.5), BUMP), Path("own"), Target(np.float64, 2**25))
    cc("own", "-c", "ilc.c", "ilc_table.c")
