"""What a state implies: whole-step velocities, contact forces, energies and powers."""

from collections import defaultdict

from crawler_env.compiled.layout import Field, Writes
from crawler_env.compiled.tracing import Real, rounded, total
from crawler_env.compiled.vectors import ZERO, Vector
from crawler_env.physics.collisions import ContactReading
from crawler_env.physics.contact import ImplicitContact
from crawler_env.physics.instant import LINK, MASS, Instant
from crawler_env.physics.recipe import Recipe
from crawler_env.physics.step import IMPLICIT, accelerate
from crawler_env.physics.term import Force, energy_of, power_of
from crawler_env.physics.terms.ground import GroundTerm
from crawler_env.physics.terms.solid import SolidTerm

POSITION, VELOCITY, CONTACT_FORCE = (
    Field("readings", name, MASS, 3) for name in ("position", "velocity", "contact_force")
)
CLEARANCE = Field("readings", "clearance", MASS)  # Over the ground, or with none over the centre
LENGTH, REST = (Field("readings", name, LINK) for name in ("length", "rest"))
# Every ledger has these accounts. A term may add others.
ENERGIES = ("kinetic", "gravity", "springs", "ground")
FLOWS = ("link_loss", "slip_loss", "bounce_loss", "outside_work")


def is_flow(account: str) -> bool:
    return account.endswith(("_loss", "_work"))


def _now(recipe: Recipe) -> tuple[Instant, list[Force]]:
    """The instant with velocities that are level with its positions, and the implicit forces."""
    now = recipe.instant()
    ground = recipe.find(GroundTerm)
    acceleration, contact, collisions = accelerate(recipe, now)
    applied = collisions.applied() if collisions else []
    if ground and isinstance(contact, ImplicitContact):
        applied += ground.booked(now, *contact.applied(acceleration))
    return now.but(velocity=now.velocity + now.lag * acceleration), applied


def velocity_now(recipe: Recipe) -> Vector:
    return _now(recipe)[0].velocity


def measure_motion(recipe: Recipe) -> Writes:
    now, of_contact = _now(recipe)
    ground = recipe.find(GroundTerm)
    if solid := recipe.find(SolidTerm):
        of_contact += solid.forces(now)
    centre = total(now.present(MASS) * now.position.z, MASS) / total(now.present(MASS), MASS)
    return (
        POSITION.write(now.position)
        | VELOCITY.write(now.velocity)
        | CONTACT_FORCE.write(sum((force.on_masses for force in of_contact), ZERO))
        | CLEARANCE.write(-ground.touch(now).sunk if ground else now.position.z - centre)
        | LENGTH.write(now.length)
        | REST.write(now.rest)
    )


def contact_readings(recipe: Recipe) -> dict[str, ContactReading]:
    """The contacts by domain: each mass on the ground, and each kind of pair."""
    now = recipe.instant()
    ground = recipe.find(GroundTerm)
    acceleration, contact, collisions = accelerate(recipe, now)
    found = {MASS: ContactReading(ZERO, ZERO, ZERO, 0.0, 0.0)}
    if ground and isinstance(contact, ImplicitContact):
        _, normal, slip = contact.applied(acceleration)
        touch = ground.touch(now)
        force = slip + normal * touch.normal
        found[MASS] = ContactReading(now.position, touch.normal, force, 0.0, touch.depth)
    return found | (collisions.readings() if collisions else {})


def measure_ledger(recipe: Recipe) -> Writes:
    """Each account's energy, or the rate at which it grows."""
    now, of_contact = _now(recipe)
    accounts: dict[str, Real] = defaultdict(float, dict.fromkeys(ENERGIES + FLOWS, 0.0))
    accounts["kinetic"] = total(0.5 * now.mass * now.velocity.dot(now.velocity), MASS)
    for force in recipe.forces(now, without=IMPLICIT) + of_contact:
        if force.account is None:
            continue
        if not is_flow(force.account):
            accounts[force.account] += energy_of([force])
            continue
        power = power_of(force, now.velocity - force.carrier, now.rate)
        accounts[force.account] += -power if force.account.endswith("_loss") else power
        accounts["outside_work"] += power_of(force, force.carrier, 0.0)
    return {Field("readings", name).read(): rounded(value) for name, value in accounts.items()}
