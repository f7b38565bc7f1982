"""Runs the containers that the Compose file and the manifests describe, by buildah's chroot isolation."""

import contextlib
import os
import re
import signal
import subprocess
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path

import yaml

DEPLOY = Path(__file__).parents[1]
SCHEDULER_NAMES = ("scheduler", "talglm-scheduler")  # the service's, in Compose and in Kubernetes
# A chroot has no read-only root. But these, and /tmp, are all that the image's user can write to.
WRITABLE = ("/home/talglm", "/run/lock", "/var/tmp")


@dataclass(frozen=True)
class Container:
    """How to run one command from the image."""

    command: list[str]
    environment: dict[str, str] = field(default_factory=dict)
    flags: list[str] = field(default_factory=list)  # of `buildah run`

    def given(self, *arguments: str, **environment: str) -> "Container":
        """Return the container with further arguments and variables."""
        return replace(self, command=[*self.command, *arguments], environment=self.environment | environment)


def read(name: str) -> dict:
    return yaml.safe_load((DEPLOY / name).read_text())


def of_service(service: dict, user: str, data: Path) -> Container:
    """Return a service of the Compose file, as it is with TALGLM_USER and TALGLM_DATA set to these."""
    (volume,) = service["volumes"]
    target = volume.rpartition(":")[2]
    flags = ["--user", user, "--volume", f"{data}:{target}", "--workingdir", service["working_dir"]]
    return Container([*service.get("entrypoint", []), *service.get("command", [])], flags=flags)


def of_pod(pod: dict, scratch: Path) -> Container:
    """Return a pod's one container, with its volumes and the limits of its security context."""
    (container,) = pod["containers"]
    security = container["securityContext"]
    flags = [f"--cap-drop={name}" for name in security["capabilities"]["drop"]]
    for mount in container["volumeMounts"]:  # each is an emptyDir
        folder = tempfile.mkdtemp(dir=scratch)
        os.chmod(folder, 0o777)
        flags += ["--volume", f"{folder}:{mount['mountPath']}"]
    if security["readOnlyRootFilesystem"]:
        empty = tempfile.mkdtemp(dir=scratch)
        os.chmod(empty, 0o755)
        flags += [f"--volume={empty}:{path}:ro" for path in WRITABLE]
    return Container(container["args"], flags=flags)


@contextlib.contextmanager
def started(image: str, container: Container, **streams):
    """Run the container in a root of its own, and give its process. It is ended with the block."""
    hosts = [f"--add-host={name}:127.0.0.1" for name in SCHEDULER_NAMES]
    root = subprocess.check_output(["buildah", "from", "--pull-never", *hosts, image], text=True).strip()
    variables = [f"--env={name}={value}" for name, value in container.environment.items()]
    # Kubernetes replaces $(NAME) in an argument with that variable.
    command = [re.sub(r"\$\((\w+)\)", lambda m: container.environment[m[1]], a) for a in container.command]
    run = ["buildah", "run", "--isolation=chroot", *variables, *container.flags, root, "--", *command]
    process = subprocess.Popen(run, stdin=subprocess.DEVNULL, start_new_session=True, text=True, **streams)
    try:
        yield process
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        subprocess.run(["buildah", "rm", root], check=True, stdout=subprocess.DEVNULL)
