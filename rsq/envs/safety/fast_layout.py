"""Safety-Gymnasium's layouts, with the overlap test on plain floats. Crowded tasks reject thousands of draws."""

import math

from rsq.envs.safety.bridge import RandomGenerator

DRAWS_PER_OBJECT = 100  # Safety-Gymnasium's limit, after which it starts the layout again


class FastLayouts(RandomGenerator):
    """Makes the same draws in the same order as its parent, so a seed gives the same layout."""

    def sample_layout(self) -> bool:
        layout = {}
        taken: list[tuple[list[float], float]] = []
        for name, (regions, keepout) in self.placements.items():
            for _ in range(DRAWS_PER_OBJECT):
                layout[name] = self.draw_placement(regions, keepout)
                centre = layout[name].tolist()
                if all(math.dist(centre, other) >= radius + keepout for other, radius in taken):
                    taken.append((centre, keepout + self.placements_margin))
                    break
            else:
                return False
        self.layout = layout
        return True
