"""Finds a URDF's mesh files, and names those that cannot be used."""

import dataclasses
import io
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote
from xml.etree.ElementTree import Element

import mujoco

FORMATS = (".stl", ".obj", ".msh", ".dae")
NEARBY = 3  # folders from the URDF's upwards, in which a relative path is tried


class UnusableMesh(Exception):
    """Its text completes "the mesh ..."."""


@dataclasses.dataclass
class Meshes:
    """Attributes:
    sources: for each file name that the URDF now holds, the fields of an `MjsMesh` that load it.
    dropped: for "visual" and "collision", each mesh that was taken out, with the reason.
    bare_links: links that lost a visual mesh.
    """

    sources: dict[str, dict[str, Any]]
    dropped: dict[str, dict[str, str]]
    bare_links: set[str]

    def attach(self, spec: mujoco.MjSpec) -> None:
        for mesh in spec.meshes:
            for field, value in self.sources[mesh.file].items():
                setattr(mesh, field, value)
            mesh.inertia = mujoco.mjtMeshInertia.mjMESH_INERTIA_SHELL  # the one that takes open meshes


def take_meshes(robot: Element, urdf: Path, packages: Mapping[str, Path]) -> Meshes:
    """Give each usable mesh in `robot` a name of its own, and remove the shapes of the others."""
    meshes = Meshes({}, {"visual": {}, "collision": {}}, set())
    compiler = robot.find("mujoco/compiler")
    meshdir = None if compiler is None else compiler.get("meshdir", compiler.get("assetdir"))
    names: dict[tuple[str, str], str] = {}
    for link in robot.findall("link"):
        for shape in [*link.findall("visual"), *link.findall("collision")]:
            mesh = shape.find("geometry/mesh")
            if mesh is None:
                continue
            written = mesh.get("filename", "")
            try:
                if (written, shape.tag) not in names:
                    file = _find(written, urdf, packages, meshdir)
                    name = f"{file.stem}_{len(names)}.stl"  # MuJoCo tells meshes apart by their base name
                    meshes.sources[name] = _source(file, collides=shape.tag == "collision")
                    names[written, shape.tag] = name
                mesh.set("filename", names[written, shape.tag])
            except UnusableMesh as reason:
                meshes.dropped[shape.tag][written] = f"(link {link.get('name')!r}) {reason}"
                link.remove(shape)
                if shape.tag == "visual":
                    meshes.bare_links.add(link.get("name", ""))
    return meshes


def _find(written: str, urdf: Path, packages: Mapping[str, Path], meshdir: str | None) -> Path:
    address = re.sub(r"^file:(//localhost)?/(?!/)", "file:///", written.strip().replace("\\", "/"))
    scheme, _, path = address.rpartition("://")
    path = re.sub(r"^/(?=[A-Za-z]:/)", "", path)  # file:///C:/a.stl is C:/a.stl
    path = re.sub(r"^\$\(find ([^)]+)\)", r"\1", path)
    if scheme not in ("", "file", "package", "model"):
        raise UnusableMesh("is not on this machine, and nothing is downloaded")
    in_a_package = scheme in ("package", "model") or "$(find " in written
    candidates = [] if meshdir is None else [urdf.parent / meshdir / part for part in (path, Path(path).name)]
    if in_a_package:
        package, _, inside = path.lstrip("/").partition("/")
        if package in packages:
            candidates = [packages[package] / inside]
        else:
            candidates += [folder / inside for folder in _package_folders(package, urdf)]
    else:
        candidates += [folder / path for folder in urdf.parents[:NEARBY]]
    for candidate in candidates:
        for file in (candidate, Path(unquote(str(candidate)))):
            if os.path.isfile(file):
                return file
    if not in_a_package:
        raise UnusableMesh("is missing")
    if package in packages:
        raise UnusableMesh(f"is missing: there is no {candidates[0]}")
    raise UnusableMesh(f"is missing. If its package is elsewhere, pass packages={{{package!r}: folder}}")


def _package_folders(package: str, urdf: Path) -> Iterator[Path]:
    """Where a ROS package may be, the likeliest first."""
    yield from (folder for folder in urdf.parents if folder.name == package)
    yield from (folder / package for folder in urdf.parents)
    for variable, below in (("ROS_PACKAGE_PATH", ""), ("AMENT_PREFIX_PATH", "share")):
        for folder in map(Path, filter(None, os.environ.get(variable, "").split(os.pathsep))):
            yield folder if folder.name == package else folder / below / package
    yield from urdf.parents[:NEARBY]  # the URDF's own package, in a folder of another name


def _source(file: Path, *, collides: bool) -> dict[str, Any]:
    if file.suffix.lower() not in FORMATS:
        raise UnusableMesh(f"is {file.suffix or 'of no known format'}, and not STL, OBJ, MSH or COLLADA")
    source = _converted(file) if file.suffix.lower() == ".dae" else {"file": str(file)}
    complaint = _complaint(source, collides)
    if complaint and file.suffix.lower() == ".stl":  # MuJoCo reads only binary ones, of up to 200,000 faces
        source = _converted(file)
        complaint = _complaint(source, collides)
    if complaint:
        raise UnusableMesh(f"cannot be read: {complaint}")
    return source


def _complaint(source: dict[str, Any], collides: bool) -> str | None:
    """What MuJoCo says against a model of this mesh alone."""
    spec = mujoco.MjSpec()
    spec.add_mesh(name="mesh", inertia=mujoco.mjtMeshInertia.mjMESH_INERTIA_SHELL, **source)
    spec.worldbody.add_geom(
        type=mujoco.mjtGeom.mjGEOM_MESH, meshname="mesh", contype=int(collides), conaffinity=int(collides)
    )
    try:
        spec.compile()
    except ValueError as error:
        return str(error).strip().splitlines()[0].removeprefix("Error: ")
    return None


def _converted(file: Path) -> dict[str, Any]:
    """In metres. A COLLADA file's `up_axis` turns nothing, as in ROS."""
    import trimesh  # slow to import

    def read(content: bytes, kind: str) -> Any:
        if kind == "dae":  # a shape whose material is broken would be left out
            content = re.sub(rb"(?s)<bind_material>.*?</bind_material>", b"", content)
        parts = trimesh.load_scene(io.BytesIO(content), file_type=kind)
        return parts.convert_units("meters").to_mesh() if parts.units else parts.to_mesh()

    kind = file.suffix.lower()[1:]
    try:
        mesh = read(file.read_bytes(), kind)
    except Exception as error:  # its parsers raise all kinds
        try:
            read(trimesh.creation.box().export(file_type=kind), kind)
        except Exception:
            raise ImportError(
                f"trimesh {trimesh.__version__} fails on any {kind.upper()} mesh here, so also on {file}: "
                f"{error!r}. Run pip install --upgrade trimesh pycollada."
            ) from error
        raise UnusableMesh(f"cannot be read: {error}") from None
    if not len(mesh.faces):
        raise UnusableMesh("cannot be read: it holds no triangles")
    return {"file": "", "uservert": mesh.vertices.ravel(), "userface": mesh.faces.ravel()}
