"""`crawler import`."""

from pathlib import Path
from typing import Annotated

import typer

from crawler_env.cli import terminal
from crawler_env.cli.outputs import Force, Outputs
from crawler_env.cli.terminal import AsJson


def import_(
    file: Annotated[
        Path,
        typer.Argument(
            help="EvoGym .json or .npz; a surface as .obj, .stl or .ply; tetrahedra as .vtk, .vtu, "
            ".msh or .node; voxels as .vxa, .vxd or .vox; NTRT .yaml."
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(help="The model file to write. Default: FILE's name, as .toml.")
    ] = None,
    up: Annotated[
        str | None,
        typer.Option(metavar="x|y|z|-x|-y|-z", help="The file's up axis, to keep that pose."),
    ] = None,
    scale: Annotated[float, typer.Option(help="Multiplies the file's lengths.")] = 1.0,
    resolution: Annotated[
        int | None, typer.Option(help="Cells along a surface. Default: as few as fit it.")
    ] = None,
    segments: Annotated[
        int | None, typer.Option(help="Actuators along a mesh; 0 for one a link. Default: 4.")
    ] = None,
    object_name: Annotated[
        str | None, typer.Option("--object", help="Which object of a world. Default: robot.")
    ] = None,
    gravity: Annotated[float, typer.Option(help="Use 9.81 for metres and seconds.")] = 1.0,
    mass: Annotated[
        float | None, typer.Option(help="Of the whole body. Default: 1 for each mass.")
    ] = None,
    skin: Annotated[
        float | None, typer.Option(help="Make it solid, with this radius on masses and links.")
    ] = None,
    stiffness: Annotated[
        float | None, typer.Option(help="Of voxels, in a corner's weights a side. Default: 1500.")
    ] = None,
    with_world: Annotated[
        bool, typer.Option("--with-world", help="Keep an EvoGym world around its robot.")
    ] = False,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Turn a mesh, voxels, a tensegrity or an EvoGym world into a model file."""
    from crawler_env import files
    from crawler_env.bodies.importing import described_world, import_body, import_world
    from crawler_env.model.writing import document_text, model_text

    outputs = Outputs(file, force=force)
    target = outputs.claim_or_default(out, Path(f"{file.stem}.toml"))
    world = import_world(file, scale, gravity, stiffness) if object_name is None else None
    if world:
        choices = {"world": described_world(world)}
        with outputs:
            outputs.write(target, lambda path: files.write_text(path, document_text(world)), None)
            if as_json:
                terminal.print_json({"name": file.stem, "choices": choices, "out": target})
            else:
                facts = [*choices.items(), ("file, for --world", target)]
                terminal.print_facts(f"Imported {file.stem}, which has no robot", facts)
        return
    model, choices = import_body(
        file,
        up=up,
        scale=scale,
        resolution=resolution,
        segments=segments,
        object_name=object_name,
        gravity=gravity,
        mass=mass,
        skin=skin,
        stiffness=stiffness,
        with_world=with_world,
    )
    header = "".join(f"# {topic}: {terminal.plain(text)}\n" for topic, text in choices.items())
    with outputs:
        outputs.write(target, lambda path: files.write_text(path, header + model_text(model)), None)
        if as_json:
            sizes = {
                "masses": model.mass_count,
                "links": model.link_count,
                "actuators": model.actuator_count,
            }
            terminal.print_json({"name": model.name, **sizes, "choices": choices, "out": target})
        else:
            terminal.print_facts(f"Imported {model.name}", [*choices.items(), ("file", target)])
