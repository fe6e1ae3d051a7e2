"""Finding or making the build that this one is compared with."""
import tempfile
from pathlib import Path

from ..errors import BenchError
from .process import run


def build_tree(name: str, repository: Path, builds: Path) -> Path:
    """The folder `name`, or else a build of that git revision, which is kept under `builds`."""
    if Path(name).is_dir():
        if not Path(name, "tools/bcachectl").exists():
            raise BenchError(f"{name} is not a build tree: run make there first")
        return Path(name)
    git: list[str | Path] = ["git", "-C", repository]
    try:
        commit = run([*git, "rev-parse", "--verify", "--end-of-options",
                      f"{name}^{{commit}}"]).strip()
    except BenchError:
        raise BenchError(f"{name} is neither a folder nor a git revision of {repository}") from None
    source = builds.resolve() / commit
    if not source.exists():
        builds.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=builds.resolve()) as draft:
            run([*git, "archive", "--prefix=source/", f"--output={draft}/source.tar", commit])
            run(["tar", "-C", draft, "-xf", f"{draft}/source.tar"])
            Path(draft, "source").rename(source)
    print(f"Building {name} in {source}", flush=True)
    run(["env", f"BCACHE_BUILD_DIR={source}/build", source / "scripts/build",
         "filter/nbdkit-bcache-filter.la", "tools/bcachectl"])
    return source / "build"
