"""Write the mesh of `streamhhj convergence` as an .npz, for the peers. Run it on one rank.

python export_box.py DIM N PERTURB FILE
"""

import sys

import numpy as np

import streamhhj

if __name__ == "__main__":
    dim, n, perturb, path = int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]), sys.argv[4]
    geometry = streamhhj.box([1.0] * dim, [n] * dim, perturb=perturb).mesh.geometry
    np.savez(path, points=geometry.x[:, :dim], cells=geometry.dofmaps[0])
