"""Makes the Gmsh files in this folder. It needs the gmsh package; the tests do not.

The plate is [0, 2] x [0, 1] with a cut at x = 1. The groups are the curves inlet (x = 0), outlet (x = 2), ends (both),
cut and 7 (y = 0, unnamed), and the surfaces west, 12 (the east half, unnamed) and all. The top is in no group.
"""

from pathlib import Path

import gmsh

HERE = Path(__file__).parent


def plate(surfaces=True, recombined=()):
    geo = gmsh.model.geo
    for tag, (x, y) in enumerate([(0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (0, 1), (5, 5)], start=1):
        geo.addPoint(x, y, 0, 1, tag)
    for tag, ends in enumerate([(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1), (2, 5)], start=1):
        geo.mesh.setTransfiniteCurve(geo.addLine(*ends, tag), 3)
    for tag, loop in enumerate([(1, 7, 5, 6), (7, -4, -3, -2)], start=1):  # the second runs clockwise
        geo.mesh.setTransfiniteSurface(geo.addPlaneSurface([geo.addCurveLoop(loop)], tag))
    for tag in recombined:
        geo.mesh.setRecombine(2, tag)
    geo.synchronize()
    groups = [
        (1, [6], 1, "inlet"),
        (1, [3], 2, "outlet"),
        (1, [3, 6], 3, "ends"),
        (1, [7], 4, "cut"),
        (1, [1, 2], 7, ""),
    ]
    groups += [(0, [7], 1, "probe")] + [(2, [1], 1, "west"), (2, [1, 2], 2, "all"), (2, [2], 12, "")] * surfaces
    for group in groups:
        gmsh.model.addPhysicalGroup(*group)


def brick(volume=True, hexahedra=False):
    gmsh.model.occ.addBox(0, 0, 0, 2, 1, 1)
    gmsh.model.occ.synchronize()
    for _, curve in gmsh.model.getEntities(1):
        gmsh.model.mesh.setTransfiniteCurve(curve, 2)
    for _, surface in gmsh.model.getEntities(2) if hexahedra else []:
        gmsh.model.mesh.setTransfiniteSurface(surface)
        gmsh.model.mesh.setRecombine(2, surface)
    if hexahedra:
        gmsh.model.mesh.setTransfiniteVolume(1)
    for group in [(2, [1], 1, "inlet"), (2, [3], 7, "")] + [(3, [1], 1, "all")] * volume:
        gmsh.model.addPhysicalGroup(*group)


def rod():
    gmsh.model.geo.addLine(gmsh.model.geo.addPoint(0, 0, 0, 0.5), gmsh.model.geo.addPoint(2, 0, 0, 0.5))
    gmsh.model.geo.synchronize()
    gmsh.model.addPhysicalGroup(0, [1], 1, "inlet")
    gmsh.model.addPhysicalGroup(1, [1], 1, "all")


def write(name, shape, options=None, **arguments):
    gmsh.initialize()
    for key, value in {"General.Terminal": 0, **{f"Mesh.{k}": v for k, v in (options or {}).items()}}.items():
        gmsh.option.setNumber(key, value)
    shape(**arguments)
    gmsh.model.mesh.generate(3)
    gmsh.write(str(HERE / name))
    gmsh.finalize()


if __name__ == "__main__":
    write("plate-41.msh", plate)
    write("plate-41-binary.msh", plate, {"Binary": 1})
    write("plate-22.msh", plate, {"MshFileVersion": 2.2})
    write("plate-22-binary.msh", plate, {"MshFileVersion": 2.2, "Binary": 1})
    write("plate-save-all.msh", plate, {"SaveAll": 1})
    write("plate-second-order.msh", plate, {"ElementOrder": 2})
    write("plate-mixed.msh", plate, recombined=[1])
    write("plate-quadrilaterals.msh", plate, recombined=[1, 2])
    write("plate-lines-41.msh", plate, surfaces=False)
    write("plate-lines-22.msh", plate, {"MshFileVersion": 2.2}, surfaces=False)
    write("plate.vtk", plate)
    write("brick.msh", brick)
    write("brick-faces.msh", brick, volume=False)
    write("brick-hexahedra.msh", brick, hexahedra=True)
    write("rod.msh", rod)
