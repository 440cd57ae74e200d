"""Views into a scene's tables."""

from crawler_env.bullet.ground.solver.tables import Hull, Hulls, Rig, RigRow, Rigs
from crawler_env.compiled.compiler import inline
from crawler_env.physics.terms.ground import Law, Options


@inline
def rig_at(rigs: Rigs, body: int) -> Rig:
    links = rigs.settings[body]["link_count"]
    dofs = rigs.settings[body]["dof_count"]
    return Rig(
        rigs.settings[body : body + 1],
        rigs.links[body, :links],
        rigs.dofs[body, :dofs],
        rigs.readings[body],
        rigs.inertia[body],
        rigs.carried[body],
        rigs.held[body],
        rigs.factor[body],
        rigs.scratch[body],
        rigs.pushes[body],
    )


@inline
def hull_at(hulls: Hulls, index: int) -> Hull:
    row = hulls.rows[index]
    return Hull(
        hulls.vertices[row.starts[0] : row.ends[0]],
        hulls.planes[row.starts[1] : row.ends[1]],
        hulls.edges[row.starts[2] : row.ends[2]],
        row.radius,
    )


@inline
def law_in(setting: RigRow, weight: float) -> Law:
    """Return a body's ground law, with all its forces scaled by `weight`."""
    law = setting.law
    flags = setting.options
    options = Options(flags[0] > 0, flags[1] > 0, flags[2] > 0, flags[3] > 0)
    bounce_damping = weight * (law[2] + setting.added_damping)
    return Law(weight * law[0], weight * law[1], bounce_damping, law[3], law[4], law[5], options)
