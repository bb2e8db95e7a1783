"""Vets what a recording says of its frames and poses, before anything is estimated from them."""

import dataclasses

from simuli_jax.logs.log import Drive, ReadOptions
from simuli_jax.logs.recording import Recording
from simuli_jax.survey.selection import select
from simuli_jax.survey.vetting import images, poses, stamps


def vetted(recording: Recording, options: ReadOptions, stored: Drive | None = None) -> Recording:
    """`stored` is a run's drive. Frames and poses that it was trained with stay as they are."""
    recording = stamps.in_turn(recording, options, stored)
    chosen = select(recording, options, [])
    cameras, findings = dict(recording.cameras), []
    for name in chosen.cameras:
        cameras[name], said = images.as_tagged(name, cameras[name], chosen.captures[name])
        findings += said
    path = recording.vehicle
    if path and chosen.given:
        start = min(captures[0].time for captures in chosen.captures.values())
        path, said = poses.without_strays(path, chosen.given, start, stored)
        findings += said
    notes = [*recording.notes, *findings]
    return dataclasses.replace(recording, cameras=cameras, vehicle=path, notes=notes)
