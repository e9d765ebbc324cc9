"""VTK's reader and filters, with the settings that ParaView starts with."""

import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkPolyData
from vtkmodules.vtkFiltersCore import vtkProbeFilter
from vtkmodules.vtkFiltersFlowPaths import vtkStreamTracer
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader


def read(path):
    reader = vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def cloud(x):
    points, data = vtkPoints(), vtkPolyData()
    points.SetData(numpy_to_vtk(np.ascontiguousarray(x), deep=True))
    data.SetPoints(points)
    return data


def probed(grid, x):
    """The fields at the points x (n, 3), as Probe and Plot Over Line find them."""
    probe = vtkProbeFilter()
    probe.SetInputData(cloud(x))
    probe.SetSourceData(grid)
    probe.Update()
    data = probe.GetOutput().GetPointData()
    arrays = map(data.GetArray, range(data.GetNumberOfArrays()))
    return {array.GetName(): vtk_to_numpy(array).copy() for array in arrays}


def streamline_ends(grid, seeds, length):
    tracer = vtkStreamTracer()
    tracer.SetInputData(grid)
    tracer.SetSourceData(cloud(seeds))
    tracer.SetIntegratorTypeToRungeKutta45()
    tracer.SetInitialIntegrationStep(0.2)
    tracer.SetMaximumIntegrationStep(0.5)
    tracer.SetMaximumPropagation(length)
    tracer.Update()
    lines = tracer.GetOutput().GetLines()
    last = vtk_to_numpy(lines.GetConnectivityArray())[vtk_to_numpy(lines.GetOffsetsArray())[1:] - 1]
    return vtk_to_numpy(tracer.GetOutput().GetPoints().GetData())[last]
