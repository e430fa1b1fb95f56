"""Run the notebooks and every example in the README and the docs, with short chains.

Python examples on a page share their variables, starting from those of the README.
"""

import functools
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

ROOT = Path(__file__).resolve().parent.parent
DRAWS = 50


def run_page(page, variables):
    from zoib_jax._cli.main import main

    for language, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), variables)
        for line in code.replace("\\\n", " ").splitlines():
            if language == "sh" and line.startswith("zoib-jax "):
                words = shlex.split(line, comments=True)[1:]
                assert main(words + ["--draws", str(DRAWS)] * (words[0] != "report")) == 0, line
    print(f"{page.name} ran", file=sys.stderr)
    return variables


def run_notebooks():
    for file in sorted((ROOT / "notebooks").glob("*.ipynb")):
        notebook = nbformat.read(file, as_version=4)
        for cell in notebook.cells:
            cell.source = cell.source.replace("DRAWS = 1000", f"DRAWS = {DRAWS}")
        NotebookClient(notebook, timeout=900).execute()
        print(f"{file.name} ran", file=sys.stderr)


def main():
    import zoib_jax as zj

    warnings.simplefilter("ignore", zj.AnalysisWarning)
    zj.fit = functools.partial(zj.fit, draws=DRAWS)
    with ThreadPoolExecutor(1) as pool:  # notebooks have processes of their own
        notebooks = pool.submit(run_notebooks)
        readme = run_page(ROOT / "README.md", {})
        for page in sorted((ROOT / "docs").glob("*.md")):
            run_page(page, dict(readme))
        notebooks.result()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", f"{folder}/cache")
        os.chdir(folder)
        main()
        os.chdir(ROOT)
