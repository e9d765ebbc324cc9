"""Mesh the geometries in this folder. Needs the `gmsh` Python package, and not streamhhj.

python meshes/generate.py cylinder -o fine.msh --order 3 --set h=0.02 h_near=0.004
python meshes/generate.py --demos
"""

import argparse
import gzip
import re
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import gmsh

HERE = Path(__file__).parent
DEMO_FOLDER = HERE.parent / "streamhhj" / "demos"
DEMO_ORDERS = {"porous": 2, "cavity": 2, "cylinder": 2, "bearing": 3, "branch": 2, "ring": 2}


def parameters(name: str) -> list[str]:
    """The constants that a geometry lets the user set."""
    blocks = re.findall(r"DefineConstant\[(.*?)\];", (HERE / f"{name}.geo").read_text())
    return re.findall(r"(\w+) =", " ".join(blocks))


def generate(name: str, path: Path, order: int, settings: dict[str, float]) -> None:
    """Write an ASCII Gmsh 4.1 file, compressed if `path` ends in `.gz`."""
    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Verbosity", 2)
        for key, value in settings.items():
            gmsh.parser.setNumber(key, [value])
        gmsh.merge(str(HERE / f"{name}.geo"))
        dim = gmsh.model.getDimension()
        gmsh.model.mesh.generate(dim)
        gmsh.model.mesh.setOrder(order)
        cells = gmsh.model.mesh.getElements(dim)[1][0]
        # Optimising curves interior cells too, and straight ones are cheaper: only if need be.
        if order > 1 and min(gmsh.model.mesh.getElementQualities(cells, "minSJ")) < 0.1:
            gmsh.model.mesh.optimize("HighOrder")
        worst = min(gmsh.model.mesh.getElementQualities(cells, "minSJ"))
        if worst <= 0:
            raise SystemExit(f"{name}: a curved cell is inside out. Make the cells smaller.")
        with tempfile.TemporaryDirectory() as folder:
            gmsh.write(f"{folder}/mesh.msh")
            content = Path(folder, "mesh.msh").read_bytes()
    finally:
        gmsh.finalize()
    path.write_bytes(gzip.compress(content, mtime=0) if path.suffix == ".gz" else content)
    print(f"{path}: {len(cells)} cells of order {order}, least scaled Jacobian {worst:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument("name", nargs="?", choices=sorted(file.stem for file in HERE.glob("*.geo")))
    what.add_argument("--demos", action="store_true", help="remake the meshes in the package")
    parser.add_argument("-o", "--output", type=Path, help="default: NAME.msh")
    parser.add_argument("--order", type=int, default=2, help="of the cells; default: 2")
    parser.add_argument("--set", nargs="+", action="extend", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    if arguments.demos:
        # Gmsh keeps its macros for the life of a process, and refuses to define them again.
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
            for name, order in DEMO_ORDERS.items():
                pool.submit(generate, name, DEMO_FOLDER / f"{name}.msh.gz", order, {}).result()
        return
    name = arguments.name
    try:
        settings = {key: float(value) for key, value in (s.split("=") for s in arguments.set)}
    except ValueError:
        parser.error("--set takes KEY=NUMBER")
    if unknown := settings.keys() - parameters(name):
        parser.error(f"{name} has no {min(unknown)}; it has {', '.join(parameters(name))}")
    generate(name, arguments.output or Path(f"{name}.msh"), arguments.order, settings)


if __name__ == "__main__":
    main()
