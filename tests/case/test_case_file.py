"""Reading case files: what they mean, however they were saved, and why they are refused."""

import dataclasses
import random
import re
import tomllib
from collections.abc import Mapping

import numpy as np
import pytest
from mpi4py import MPI
from ranks import ROOT

from streamhhj.case import build, parse_case
from streamhhj.case.reader import KEYS
from streamhhj.case.text import mend
from streamhhj.errors import InputError
from streamhhj.problem.formula import Formula

CASE = """\
# Strömung in a channel
[mesh]
file = "new meshes/tube.msh"
scale = 1e-3

[fluid]
viscosity = "U*D/Re"
force = [0, "sin(pi*x)**2"]
density = 0.5
inertia = true

[parameters]
Re = "100*D"
U = 0.3
D = 2.0

[method]
degree = 4
solver = "iterative"
petsc = { ksp_monitor = true, ksp_max_it = 7 }

[boundaries.inlet]
type = "velocity"
value = ["4*U*y*(1 - y)*t", 0]

[boundaries.Pump]
type = "flow_rate"
tags = [5, "top"]
value = "U*t"

[boundaries.outlet]
type = "pressure"
where = "x > 2 and not y > 0.5"

[boundaries.walls]
type = "wall"
rest = true
torque_about = [0.2, -0.5]

[probes]
"=front, \\"a\\"" = [0.15, "D/10"]

[time]
step = 0.005
end = 8
"""
POINTS = np.random.default_rng(0).uniform(0, 3, (3, 30))


@pytest.fixture
def read(tmp_path):
    (tmp_path / "new meshes").mkdir()
    (tmp_path / "new meshes" / "tube.msh").touch()

    def read(text=CASE, *overrides):
        data = text if isinstance(text, bytes) else text.encode()
        return parse_case(data, tmp_path / "case.toml", overrides)

    return read


def meaning(value):
    """Plain data, with each formula replaced by its values."""
    if isinstance(value, Formula):
        return value(POINTS, 0.5).tolist()
    if dataclasses.is_dataclass(value):
        return {k: meaning(v) for k, v in vars(value).items() if k not in ("formulas", "vectors")}
    if isinstance(value, Mapping):
        return {key: meaning(item) for key, item in value.items()}
    return [meaning(item) for item in value] if isinstance(value, tuple) else value


def changed(old, new):
    assert old in CASE
    return CASE.replace(old, new)


def test_every_table_is_read(read, tmp_path):
    case, (x, y, _) = read(), POINTS
    assert case.mesh.origin == tmp_path / "new meshes" / "tube.msh"
    assert (case.mesh.scale, case.mesh.refine) == (1e-3, 0)
    assert case.fluid.viscosity == pytest.approx(0.003)
    assert (case.fluid.density, case.fluid.inertia, case.fluid.drag) == (0.5, True, None)
    assert case.fluid.force.components[1](POINTS) == pytest.approx(np.sin(np.pi * x) ** 2)
    assert (case.method.degree, case.method.solver, case.method.tolerance) == (4, "iterative", 1e-8)
    assert case.method.petsc == {"ksp_monitor": True, "ksp_max_it": 7}
    inlet, pump, outlet, walls = case.boundaries.values()
    assert inlet.value.components[0](POINTS, 2) == pytest.approx(2.4 * y * (1 - y))
    assert (pump.type, pump.tags, outlet.value) == ("flow_rate", (5, "top"), 0)
    assert np.array_equal(outlet.where(POINTS), (x > 2) & (y <= 0.5))
    assert walls.rest and walls.torque_about.components == (0.2, -0.5)
    assert case.probes == {'=front, "a"': (0.15, 0.2)}
    assert (case.time.step, case.time.end, case.time.write_every) == (0.005, 8, 0.16)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
)
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, newline):
    assert meaning(read(CASE.replace("\n", newline).encode(encoding))) == meaning(read())


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("new meshes/tube", r".\new meshes\tube"),  # \n and \t are valid TOML escapes
        ("new meshes/tube", r"new meshes\\tube"),
        ('"new meshes/tube.msh"', r"'new meshes\tube.msh'"),
        ('file = "new meshes/tube.msh"', r'"File"="new meshes\tube.msh" # "quoted"'),
        ("[fluid]\nviscosity", "[ FLUID ]\n\tViscosity"),
        ("[boundaries.", "[Boundaries."),
        ('"flow_rate"', '" Flow Rate"'),
        ("torque_about", "Torque-About"),
        ("= true", "= True"),
        ("inertia = true", 'inertia = "yes"'),
        ("degree = 4", 'degree = "4"'),
        ("degree = 4", "degree = 4.0"),
        ("0.5\n", ".5\n"),
        ("2.0", "2."),
        ("1e-3", "1.D-3"),
        ("1e-3", '" 0.001 "'),
        ("-0.5", "\N{MINUS SIGN}0.5"),
        (" = ", "\N{NO-BREAK SPACE}= "),
        ('"wall"', "\u201cwall\u201d"),
        ("sin(pi*x)**2", "SIN(Pi*x)^2"),
        ("and not", "AND NOT"),
        ("[mesh]", "format = 1\n[mesh]"),
        ("end = 8\n", "end = 8\n\x1a"),
    ],
)
def test_other_spellings_mean_the_same(read, old, new):
    assert meaning(read(changed(old, new))) == meaning(read())


def test_names_need_no_quotes_for_their_accents(read):
    case = read(changed("Pump", "Einlaß").replace("Re", "Ré"))
    assert "Einlaß" in case.boundaries
    assert case.fluid.viscosity == pytest.approx(0.003)


def test_mending_leaves_valid_toml_alone():
    text = CASE + "\n".join(
        [
            '[True]\n1.5 = \'a # "b\'\nc = """\nTrue \u201cx\u201d .5 # \\"""\n"""',
            'd = [\n  [1.5e3, 1_0.5, 0x1e, -inf],  # it\'s\n  "profile = \\"\\t\\"",\n]',
            'file = "caf\\u00e9 \\"1\\".msh"',
        ]
    )
    assert tomllib.loads(mend(text)) == tomllib.loads(text)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("viscosity", "viscocity", "fluid.viscocity. Did you mean viscosity"),
        ("[probes]", "[probe]", "Did you mean probes"),
        ("scale", "degree", r"mesh.degree. It belongs under \[method\]"),
        ("end = 8", "end = 8\nformat = 1", "top level"),
        ("[mesh]", "format = 2\nnovelty = 1\n[mesh]", "newer streamhhj"),
        ("density = 0.5", "density = 0.5\nDensity = 1", "fluid.density is given twice"),
        ("density = 0.5", "density = 0.5\ndensity = 1", "line 10.* once"),
        ('viscosity = "U*D/Re"', "", "fluid.viscosity is missing"),
        ('"U*D/Re"', "0", "fluid.viscosity must be positive"),
        ('"U*D/Re"', '"-U"', "fluid.viscosity must be positive"),
        ('"U*D/Re"', "NaN", "fluid.viscosity must be a finite"),
        ('"U*D/Re"', "1" + "0" * 400, "fluid.viscosity must be a finite"),
        ('"U*D/Re"', '"1/(D - 2)"', "fluid.viscosity is not finite"),
        ('"U*D/Re"', '1\ndrag = "shear_rate"', "fluid.drag .* cannot depend on shear_rate"),
        ('"U*D/Re"', "true", "fluid.viscosity must be a number"),
        ('"U*D/Re"', "0,5", "line 7.* Decimals take a point"),
        ('"U*D/Re"', '"1,000"', "fluid.viscosity.* Decimals take a point"),
        ('"U*D/Re"', "U*D/Re", "line 7.* quotes"),
        ("inertia = true", "drag = -1", "fluid.drag must be zero or positive"),
        ("inertia = true", 'drag = "t"', "fluid.drag .* cannot depend on t"),
        ("inertia = true", 'inertia = "maybe"', "fluid.inertia must be true or false"),
        ('[0, "sin(pi*x)**2"]', "[1]", "fluid.force must be a list of 2 or 3"),
        ('[0, "sin', '[inf, "sin', r"fluid.force\[0\] must be a finite"),
        ("sin(pi*x)", "open('x')", r"fluid.force\[1\]: unknown function"),
        ("D = 2.0", 'D = "Re"', "defined by itself"),
        ("D = 2.0", "D = 2\nt = 1", "parameters.t"),
        ("degree = 4", "degree = 1", "method.degree .* from 2 to 8"),
        ("degree = 4", "degree = 400", "method.degree .* from 2 to 8"),
        ("degree = 4", "degree = 2.5", "method.degree must be a whole"),
        ("degree = 4", "tolerance = 0", "method.tolerance"),
        ('"iterative"', '"iterativ"', "Did you mean iterative"),
        ('"wall"', '"wall"\nvalue = [1, 0]', "boundaries.walls.value"),
        ('type = "wall"', "", "boundaries.walls.type is missing"),
        ("rest = true", "rest = true\ntags = 1", "boundaries.walls has both"),
        ('"U*t"', '"U*x"', "boundaries.Pump.value"),
        ('[5, "top"]', "[]", "boundaries.Pump.tags"),
        ("x > 2 and not y > 0.5", "x - 2", "boundaries.outlet.where must be a condition"),
        ("step = 0.005", "step = 9", "time.step must be at most"),
        ("tube.msh", "Tube.MSH", "mesh.file.* Did you mean tube.msh"),
        ("scale = 1e-3", "box = { cells = [2, 2] }", "exactly one of mesh.file and mesh.box"),
        ("[probes]", "[[probes]]", "probes must be a table"),
        ("end = 8", "end = [8", "line 45"),
        pytest.param("end = 8", "end = " + "[" * 5000, "too deeply", id="nested"),
    ],
)
def test_refusals_name_the_cause(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(changed(old, new))


def test_legacy_code_page_outside_comments_is_refused(read):
    with pytest.raises(InputError, match=r"line 26.*UTF-8"):
        read(changed("Pump", '"Einlaß"').encode("cp1252"))


def test_vectors_must_fit_the_mesh(read):
    with pytest.raises(InputError, match=r"fluid\.force has 2 components, but the mesh is 3D"):
        read(CASE, "mesh.box.cells=[1,1,1]")


def test_damaged_files_are_read_or_refused(read):
    rng, refused = random.Random(0), 0
    for _ in range(400):
        data = bytearray(CASE.encode())
        at = rng.randrange(len(data))
        data[at : at + rng.choice([0, 1, 9, 999])] = rng.choices(b"\"'[]{}=.,\\\n#0x\xff\0", k=1)
        try:
            read(bytes(data))
        except InputError as error:
            assert "\n" not in str(error)
            refused += 1
    assert refused > 300


def test_overrides(read):
    case = read(
        CASE,
        "Method.DEGREE=2",
        "method.solver = direct",
        "method.petsc.pc_type=lu",
        "parameters.U=.6",
        "fluid.force=[max(x, 1), -2]",
        "boundaries.outlet.where=x>=1",
        'probes."a.b=c"=[1, "D"]',
        "mesh.box={size=[2, 1], cells=[4, 2]}",
        "exact.pressure=x^2",
    )
    assert (case.method.degree, case.method.solver) == (2, "direct")
    assert case.method.petsc == {"ksp_monitor": True, "ksp_max_it": 7, "pc_type": "lu"}
    assert case.fluid.viscosity == pytest.approx(0.006)
    assert meaning(case.fluid.force.components) == [np.maximum(POINTS[0], 1).tolist(), -2]
    assert np.array_equal(case.boundaries["outlet"].where(POINTS), POINTS[0] >= 1)
    assert case.probes["a.b=c"] == (1, 2)
    assert (case.mesh.origin.size, case.mesh.origin.cells) == ((2, 1), (4, 2))
    assert case.exact.pressure.degree == 2


def test_mesh_given_by_override_may_be_in_the_working_folder(read, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path / "new meshes")
    assert read(CASE, "mesh.file=tube.msh").mesh.origin.samefile("tube.msh")
    with pytest.raises(InputError, match="does not exist"):
        read(changed("new meshes/", ""))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("method.degree", "KEY=VALUE"),
        ("method.degre=2", "Did you mean degree"),
        ("degree=2", r"under \[method\]"),
        ("method.degree.x=2", "not a table"),
        ("parameters.u=2", "changes nothing.* Did you mean U"),
    ],
)
def test_bad_overrides(read, setting, message):
    with pytest.raises(InputError, match=message):
        read(CASE, setting)


def test_the_manual_has_every_key_and_a_valid_example(read):
    manual = (ROOT / "docs" / "case-file.md").read_text()
    for key in {key for keys in KEYS.values() for key in keys}:
        assert re.search(rf"`[\[\w.]*\b{key}\b[\].A-Z]*`", manual), key
    example = re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1]
    assert list(read(example).boundaries) == ["inlet", "outlet", "walls"]


def test_a_refinement_too_large_to_solve_is_refused_before_it_is_made(monkeypatch):
    text = b"[mesh]\nbox = { cells = [2, 2] }\nrefine = 8\n[fluid]\nviscosity = 1"
    case = parse_case(text, ROOT / "case.toml")
    monkeypatch.setattr(build.capacity, "memory_limit", lambda: 1e9)
    monkeypatch.setattr(build.refinement, "to_arrays", None)  # refining would fail
    with pytest.raises(InputError, match="524,288 cells at degree 3 need"):
        build.build_domain(case.mesh, MPI.COMM_SELF, case.method)
