"""The keys that each table of a case file may have."""

_TABLES = ("mesh", "fluid", "parameters", "method", "boundaries", "probes", "sections", "lines")
KEYS = {
    "": ("format", *_TABLES, "regions", "exact", "time", "adapt"),
    "mesh": ("file", "box", "tags_file", "scale", "refine", "image", "periodic"),
    "mesh.box": ("size", "cells", "perturb"),
    "mesh.image": ("file", "spacing", "fluid", "shape", "dtype"),
    "fluid": ("viscosity", "force", "density", "inertia", "drag", "stress", "mean_velocity"),
    "method": ("degree", "solver", "tolerance", "petsc"),
    "boundaries.NAME": ("type", "value", "tags", "where", "rest", "torque_about"),
    "regions.NAME": ("tags", "where", "viscosity", "drag", "force", "solid"),
    "sections.NAME": ("tags", "point", "normal"),
    "lines.NAME": ("from", "to", "points"),
    "exact": ("velocity", "pressure"),
    "time": ("step", "end", "initial", "write_every", "checkpoint_every"),
    "adapt": ("tolerance", "max_cells"),
}
