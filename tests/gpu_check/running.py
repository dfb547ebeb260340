"""The machine that is being checked, and the way to run a command on it."""

import os
import platform
import shlex
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


class PartError(Exception):
    """Ends a part. Its text goes into the table."""


def driver_lists_a_gpu():
    if not shutil.which("nvidia-smi"):
        return False
    listing = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, check=False)
    return listing.stdout.startswith("GPU")


@dataclass
class Machine:
    build: Path
    torch_folder: Path
    #: A build serves only a machine on which these are the same.
    versions: dict[str, str]
    description: str
    has_gpu: bool
    #: Why torch does not see a GPU that is there.
    gpu_problem: str
    cores: int

    @staticmethod
    def find(build):
        try:
            import torch
        except ImportError as error:
            sys.exit(f"{sys.executable} cannot import torch: {error}")
        has_gpu = torch.cuda.is_available()
        where = torch.cuda.get_device_name() if has_gpu else "NO GPU, so nothing has run on one"
        is_hidden = not has_gpu and driver_lists_a_gpu()
        return Machine(
            build=build,
            torch_folder=Path(torch.__file__).parent,
            versions={
                "Python": ".".join(platform.python_version_tuple()[:2]),
                "torch": ".".join(torch.__version__.split(".")[:2]),
                "processor": platform.machine(),
            },
            description=f"Python {platform.python_version()}, torch {torch.__version__}, {where}",
            has_gpu=has_gpu,
            gpu_problem="nvidia-smi lists a GPU, but this torch cannot use it" if is_hidden else "",
            cores=len(os.sched_getaffinity(0)),
        )

    @property
    def device(self):
        return "cuda" if self.has_gpu else "cpu"

    def environment(self):
        def ahead_of(name, *folders):
            return os.pathsep.join(map(str, [*folders, *filter(None, [os.environ.get(name)])]))

        return {
            **os.environ,
            # An environment that is not activated may still have CMake and Ninja.
            "PATH": ahead_of("PATH", Path(sys.executable).parent),
            "PYTHONPATH": ahead_of("PYTHONPATH", self.build, ROOT / "examples/python"),
            "PYTHONUNBUFFERED": "1",
            # The programs of a build made elsewhere look for their libraries where those were.
            "LD_LIBRARY_PATH": ahead_of(
                "LD_LIBRARY_PATH", self.build / "torchqn/lib", self.torch_folder / "lib"
            ),
        }

    def program(self, name):
        path = self.build / "bin" / name
        if not path.exists():
            raise PartError(f"the build has no {name}")
        # Some ways to copy a folder drop the permission.
        if not os.access(path, os.X_OK):
            path.chmod(0o755)
        return path


class Log:
    """Runs the commands of one part, into one file and within one limit of time."""

    def __init__(self, file, environment, seconds):
        self.file = file
        self.environment = environment
        self._seconds = seconds
        self._start = time.monotonic()

    def run(self, *command, **variables):
        """The exit code and the output."""
        words = list(map(str, command))
        print(f"$ {shlex.join(words)}", file=self.file, flush=True)
        begin = self.file.tell()
        process = subprocess.Popen(
            words,
            cwd=ROOT,
            env={**self.environment, **variables},
            stdin=subprocess.DEVNULL,
            stdout=self.file,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        try:
            process.wait(self._seconds and self._start + self._seconds - time.monotonic())
        except subprocess.TimeoutExpired:
            raise PartError(f"it did not end within {self._seconds:g} seconds") from None
        finally:
            if process.returncode is None:
                # Its workers go too, or they would hold the GPU during the later parts.
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
            self.file.seek(begin)
            output = self.file.read()
        return process.returncode, output

    def require(self, what, *command, **variables):
        """The output of a command that must succeed."""
        code, output = self.run(*command, **variables)
        if code != 0:
            raise PartError(f"{what} failed with exit code {code}: {last_line(output)}")
        return output


def last_line(output):
    return (output.strip().splitlines() or ["no output"])[-1].strip("= ")[:200]
