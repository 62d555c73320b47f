"""The size of exported learners on an ARM Cortex-M4, for the servo's 300 steps.

It needs Debian's gcc-arm-none-eabi and libnewlib-arm-none-eabi. Each export is linked with all that it takes
from the libraries, and with no start-up code.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import jilc
from jilc.rigs.export.parts import Target
from jilc.rigs.export.writing import export_c

CC = "arm-none-eabi-gcc"
FLAGS = "-std=c99 -Wall -Wextra -Werror -Os -mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard"
LINK = "-nostartfiles --specs=nano.specs -Wl,--gc-sections,-e,ilc_update,-u,ilc_start -lm"


def sizes(folder: Path) -> tuple[int, int, int]:
    """The bytes of code, of constants, and of the largest stack frame."""
    sources = ["-fstack-usage", "ilc.c", "ilc_table.c", "-o", "ilc.elf"]
    subprocess.run([CC, *FLAGS.split(), *sources, *LINK.split()], cwd=folder, check=True)
    listing = subprocess.check_output(["arm-none-eabi-size", "-A", "ilc.elf"], cwd=folder, text=True)
    sections = {row[0]: int(row[1]) for row in map(str.split, listing.splitlines()[2:]) if row}
    frames = [line.split()[-2] for path in folder.glob("*.su") for line in path.read_text().splitlines()]
    return sections[".text"], sections[".rodata"], max(map(int, frames))


def main() -> None:
    if shutil.which(CC) is None:
        sys.exit("Install gcc-arm-none-eabi and libnewlib-arm-none-eabi.")
    jilc.configure()
    servo = jilc.examples.servo()
    response = np.asarray(jilc.linearise(servo))[:, 0]
    learners = {
        "PDILC": jilc.PDILC(0.5, 2.0, lead=2),
        "PDILC+Q, cutoff 0.25": jilc.QFilter(jilc.PDILC(0.5, 2.0, lead=2), 0.25),
        "NormOptimalILC": jilc.NormOptimalILC(response, lam=2.0),
        "AdaptiveILC, band 60": jilc.AdaptiveILC(theta0=response, lam=0.05, band=60),
        "AdaptiveILC": jilc.AdaptiveILC(theta0=response, lam=0.05),
    }
    print(subprocess.check_output([CC, "--version"], text=True).splitlines()[0])
    print(f"{'bytes':30}{'code':>8}{'constants':>11}{'as stated':>11}{'state':>9}{'frame':>7}")
    for name, learner in learners.items():
        for real, word in ((np.float32, "float"), (np.float64, "double")):
            with tempfile.TemporaryDirectory() as folder:
                done = export_c(jilc.Rig(learner, servo.reference), Path(folder), Target(real, 2**25))
                code, constants, frame = sizes(Path(folder))
            stated = f"{done.constant_bytes:11}{done.state_bytes:9}"
            print(f"{name:23}{word:7}{code:8}{constants:11}{stated}{frame:7}")


if __name__ == "__main__":
    main()
