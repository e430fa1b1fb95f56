"""Run the notebooks and every example in the README and the docs, with short chains.

Python examples on a page share their variables, starting from those of the README.
With --outputs, the pages run at full length instead, and each must print what it shows.
"""

import contextlib
import functools
import io
import os
import re
import shlex
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from outputs import stale_lines

ROOT = Path(__file__).resolve().parent.parent
DRAWS = 50
BLOCK = re.compile(r"```(\w+)\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)


def run_python(code, name, variables):
    """What the code prints, and its warnings."""
    with (
        contextlib.redirect_stdout(io.StringIO()) as printed,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        exec(compile(code, name, "exec"), variables)
    return printed.getvalue() + "".join(f"{x.category.__name__}: {x.message}\n" for x in caught)


def run_commands(code):
    from zoib_jax._cli.main import main

    for line in code.replace("\\\n", " ").splitlines():
        if line.startswith("zoib-jax "):
            words = shlex.split(line, comments=True)[1:]
            assert main(words + ["--draws", str(DRAWS)] * (words[0] != "report")) == 0, line


def run_pages():
    """Each output that a page shows: the page's name, that text, and what was printed."""
    outputs, shared = [], None
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        variables = dict(shared or {})
        for language, code, shown in BLOCK.findall(page.read_text()):
            if language == "python":
                outputs.append((page.name, shown, run_python(code, page.name, variables)))
            elif language == "sh":
                run_commands(code)
        shared = shared or variables
        print(f"{page.name} ran", file=sys.stderr)
    return outputs


def check_outputs():
    faults = []
    for name, shown, printed in run_pages():
        if lines := stale_lines(shown, printed):
            faults += [f"{name} shows:", *lines, "but its example prints:", printed]
    if faults:
        sys.exit("\n".join(faults))


def run_notebooks():
    for file in sorted((ROOT / "notebooks").glob("*.ipynb")):
        notebook = nbformat.read(file, as_version=4)
        for cell in notebook.cells:
            cell.source = cell.source.replace("DRAWS = 1000", f"DRAWS = {DRAWS}")
        NotebookClient(notebook, timeout=900).execute()
        print(f"{file.name} ran", file=sys.stderr)


def run_briefly():
    import zoib_jax as zj

    zj.fit = functools.partial(zj.fit, draws=DRAWS)
    with ThreadPoolExecutor(1) as pool:  # notebooks have processes of their own
        notebooks = pool.submit(run_notebooks)
        run_pages()
        notebooks.result()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", f"{folder}/cache")
        with contextlib.chdir(folder):
            if "--outputs" in sys.argv:
                check_outputs()
            else:
                run_briefly()
