"""Makes the README's animation: python examples/readme_animation.py runs/demo docs/street.gif."""

import sys
from pathlib import Path

import numpy as np
import PIL.Image
import PIL.ImageDraw

import simuli_jax as sj

HERE = Path(__file__).parent
WIDTH, HEIGHT, FRAMES, METRES_ACROSS = 320, 180, 20, 50


def from_above(sweep: sj.LidarFrame) -> np.ndarray:
    """Actors are orange, and the rest is brighter the higher it is."""
    returned = np.asarray(sweep.returned)
    x, y, z = np.asarray(sweep.points)[returned].T
    columns, rows = (np.c_[x, -y] * WIDTH / METRES_ACROSS + [WIDTH / 3, HEIGHT / 2]).astype(int).T
    colours = np.interp(z, [-2, 1], [0.4, 1])[:, None] * [110, 210, 255]
    colours[np.asarray(sweep.actor_ids)[returned] > 0] = 255, 150, 40
    inside = (columns >= 0) & (columns < WIDTH) & (rows >= 0) & (rows < HEIGHT)
    picture = np.zeros((HEIGHT, WIDTH, 3), np.uint8)
    picture[rows[inside], columns[inside]] = colours[inside]
    return picture


def sheet(panels: dict[str, np.ndarray]) -> PIL.Image.Image:
    page = PIL.Image.new("RGB", (2 * WIDTH, 2 * HEIGHT))
    for place, (caption, pixels) in enumerate(panels.items()):
        left, top = place % 2 * WIDTH, place // 2 * HEIGHT
        page.paste(PIL.Image.fromarray(pixels).resize((WIDTH - 2, HEIGHT - 2)), (left + 1, top + 1))
        PIL.ImageDraw.Draw(page).text(
            (left + 6, top + 4), caption, "white", font_size=13, stroke_width=2, stroke_fill="black"
        )
    return page


def crowded(simulator: sj.Simulator) -> sj.Simulator:
    """A van stands on the right, behind a cone, and someone crosses the road."""
    van, cone = sj.Pose.upright([25, -3.2, 0]), sj.Pose.upright([21.5, -2.4, 0])
    simulator = sj.edits.insert(simulator, "van", "van", van, colour="white")
    simulator = sj.edits.insert(simulator, "cone", "cone", cone)
    crossing = sj.Pose.upright(np.array([[18.5, -1.8, 0], [18.5, 1.0, 0]]), yaw=np.pi / 2)
    walk = sj.Trajectory(np.array([0.0, 2]), crossing)
    return sj.edits.insert(simulator, "adult", "walker", walk)


def animate(recorded: sj.Simulator) -> list[PIL.Image.Image]:
    edited = crowded(recorded)
    refitted = sj.edits.weather(edited, visibility=70, rain=20).with_rig(
        sj.load_rig(HERE / "rig.yaml")
    )
    pages = []
    for time in np.linspace(recorded.span[0], recorded.span[1], FRAMES):
        first, second, third = (
            simulator.render(simulator.path.motion(time), time)
            for simulator in (recorded, edited, refitted)
        )
        panels = {
            "The drive, simulated": first.cameras["front"].pixels,
            "With actors inserted": second.cameras["front"].pixels,
            "In fog and rain, through a fisheye": third.cameras["fisheye"].pixels[140:500],
            "And through a 128-beam LiDAR": from_above(third.lidars["ouster"]),
        }
        pages.append(sheet(panels))
    return pages


if __name__ == "__main__":
    first, *rest = (page.quantize(96) for page in animate(sj.load(sys.argv[1])))
    first.save(sys.argv[2], save_all=True, append_images=rest, duration=120, loop=0)
