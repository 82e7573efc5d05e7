"""Runs the notebooks and saves their outputs. With `--quick`, runs them small and saves nothing."""

import argparse
import base64
import os
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).parent
SIZE_LIMIT = 1_000_000
# The README shows the first figure of this notebook.
SHOWN, COPY = "5_auto.ipynb", FOLDER.parent / "docs" / "figures" / "auto.png"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--quick", action="store_true")
    flags = parser.parse_args()
    os.environ["NOTEBOOK_QUICK"] = "1" if flags.quick else ""
    for path in flags.notebooks:
        notebook = nbformat.read(path, as_version=4)
        nbclient.NotebookClient(notebook, timeout=1200, record_timing=False).execute()
        if not flags.quick:
            nbformat.write(notebook, path)
        if not flags.quick and path.name == SHOWN:
            outputs = (o.get("data", {}) for c in notebook.cells for o in c.get("outputs", []))
            COPY.write_bytes(
                base64.b64decode(next(o["image/png"] for o in outputs if "image/png" in o))
            )
        if path.stat().st_size > SIZE_LIMIT:
            raise SystemExit(f"{path.name} is over {SIZE_LIMIT} bytes: make its figures smaller.")
        print(f"{path.name} ran")


if __name__ == "__main__":
    main()
