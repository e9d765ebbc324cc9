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
TEST_FOLDER = HERE.parent / "tests" / "data"

# The meshes that are kept in the repository: file, geometry, order, settings.
STORED = [
    (DEMO_FOLDER / "porous", "porous", 2, {}),
    (DEMO_FOLDER / "cavity", "cavity", 2, {}),
    (DEMO_FOLDER / "cylinder", "cylinder", 2, {}),
    (DEMO_FOLDER / "bearing", "bearing", 3, {}),
    (DEMO_FOLDER / "branch", "branch", 2, {}),
    (DEMO_FOLDER / "ring", "ring", 2, {}),
    (DEMO_FOLDER / "array", "cylinder_array", 2, {}),
    (DEMO_FOLDER / "sinking-block", "sinking_block", 1, {}),
    (DEMO_FOLDER / "narrowing", "narrowing", 2, {}),
    (DEMO_FOLDER / "step", "step", 1, {}),
    (DEMO_FOLDER / "vortex-street", "cylinder", 3, {"h": 0.07, "h_near": 0.027, "growth": 0.25}),
    (TEST_FOLDER / "cavity", "cavity", 1, {"h": 0.13, "h_near": 0.01, "growth": 0.7}),
    (TEST_FOLDER / "cylinder", "cylinder", 3, {"h": 0.12, "h_near": 0.028, "growth": 0.5}),
    (TEST_FOLDER / "cylinder_3d", "cylinder_3d", 2, {"h": 0.3, "h_near": 0.07, "growth": 0.8}),
]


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
    what.add_argument("--demos", action="store_true", help="remake the demos' and tests' meshes")
    parser.add_argument("-o", "--output", type=Path, help="default: NAME.msh")
    parser.add_argument("--order", type=int, default=2, help="of the cells; default: 2")
    parser.add_argument("--set", nargs="+", action="extend", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    if arguments.demos:
        # Gmsh keeps its macros for the life of a process, and refuses to define them again.
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
            for file, name, order, settings in STORED:
                pool.submit(generate, name, file.with_suffix(".msh.gz"), order, settings).result()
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
