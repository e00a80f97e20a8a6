import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv

import pytest
from lab.support import ROOT

import qterm.lab

WHERE = """
import json, qterm
from qterm.lab.jobs.choices import CONF
print(json.dumps([qterm.__file__, str(CONF)]))
"""


@pytest.mark.slow
def test_the_wheel_works_in_a_new_venv_outside_the_checkout(folder):
    def run(*command):
        environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        return subprocess.check_output(command, text=True, env=environment)

    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", "dist", ROOT)
    home = folder / "new venv"
    venv.create(home)
    paths = sysconfig.get_paths("venv", vars={"base": home, "platbase": home})
    python = shutil.which("python", path=paths["scripts"])
    [wheel] = (folder / "dist").glob("*.whl")
    run(
        sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-index", wheel
    )
    # The dependencies are borrowed. The .pth files in that folder, with the checkout's, are not.
    with open(os.path.join(paths["purelib"], "borrowed.pth"), "w") as borrowed:
        borrowed.write(os.path.dirname(pytest.__path__[0]))

    assert all(path.startswith(str(home)) for path in json.loads(run(python, "-c", WHERE)))
    command = shutil.which("qterm", path=paths["scripts"])
    assert "qterm report" in run(command, "--help")
    assert "1 run" in run(command, "method=alg1", "problem=set3", "-m")
    assert qterm.lab.results()["iterations"].item() == pytest.approx(392, rel=0.2)
    assert "tau: 0.1" in run(command, "experiment=table4", "--cfg", "job")
