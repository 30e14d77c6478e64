"""mj_tendon: lengths, velocities, and the moment arms that change with the pose."""

from cbo_sim.lanes.language import cat, stage
from cbo_sim.memory.tree import Span, Tendon
from cbo_sim.memory.world import World
from cbo_sim.stages.algebra import add_product, dot, norm, point_motion, unit


@stage
def place_terms(w: World) -> None:
    for index in range(w.nterm):
        w.terms[index].coefficient = w.terms[index].weight


@stage
def tendon_kinematics(w: World) -> None:
    for index in range(w.ntendon):
        tendon = w.tendons[index]
        tendon.length, tendon.velocity = 0.0, 0.0
        if tendon.is_angle:
            terms = w.terms[tendon.first]
            ball = w.links[terms.link]
            axis = unit(cat(ball.q, ball[1].q, ball[2].q))
            terms.coefficient, terms[1].coefficient, terms[2].coefficient = axis[0], axis[1], axis[2]
        for span in range(tendon.first_span, tendon.end_span):
            _add_span(w, tendon, w.spans[span])
        for term_index in range(tendon.first, tendon.end):
            term = w.terms[term_index]
            if tendon.first_span == tendon.end_span:
                tendon.length += term.coefficient * w.links[term.link].q
            tendon.velocity += term.coefficient * w.links[term.link].v


@stage
def _add_span(w: World, tendon: Tendon, span: Span) -> None:
    link1, link2 = w.links[span.link1], w.links[span.link2]
    start = add_product(link1.pos, link1.rot, span.sites[0]) + w.trees[link1.tree].origin
    between = add_product(link2.pos, link2.rot, span.sites[1]) + w.trees[link2.tree].origin - start
    tendon.length += norm(between) * span.share
    pull = unit(between) * span.share
    for index in range(span.first, span.end):
        term = w.terms[index]
        link = w.links[term.link]
        term.coefficient = dot(pull, point_motion(link.axis, start - w.trees[link.tree].origin)) * term.weight
