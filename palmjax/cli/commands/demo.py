"""``palmjax demo``: the whole method on one photograph, with no input and no network access."""

import time
from pathlib import Path
from typing import Annotated

import typer

from palmjax.cli.commands import options
from palmjax.cli.runtime.running import running
from palmjax.cli.runtime.terminal import columns

EXAMPLES = options.examples("palmjax demo", "palmjax demo -o demo.pdf")

_SHAPE, _RATIO = (256, 256), 0.25


def demo(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The figure to write (.png, .pdf, .svg).")
    ] = Path("demo.png"),
    json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Measure a sample photograph at 25 % and recover it."""
    with running(json, quiet) as terminal:
        from skimage import data, transform

        import palmjax as pj
        from palmjax.cli.tasks.figures import (
            Panel,
            back_projection,
            check_figure_output,
            score_caption,
            write_panels,
        )
        from palmjax.cli.tasks.pictures import describe_shape, scores

        check_figure_output(output, [])
        with terminal.progress("Measuring a photograph"):
            original = transform.resize(data.astronaut(), _SHAPE, anti_aliasing=True).astype("float32")
            m = pj.sense(original, _RATIO)
        panels = [Panel(original, "Original", describe_shape(m.shape)), back_projection(m)]
        results = []
        for method, model in (("total variation", None), ("trained network", "natural")):
            with terminal.progress(f"Reconstructing by {method}"):
                start = time.perf_counter()
                image = pj.reconstruct(m, model=model).block_until_ready()
                seconds = round(time.perf_counter() - start, 3)
            results.append({"method": method, **scores(image, original), "seconds": seconds})
            panels.append(Panel(image, method.capitalize(), score_caption(results[-1])))
        write_panels(output, panels)

        line = "PSNR {psnr:.2f} dB   SSIM {ssim:.4f}   {seconds:.1f} s"
        lines = [
            ("image", f"{describe_shape(m.shape)}, measured at {100 * m.ratio:.3g} %"),
            *((result["method"], line.format(**result)) for result in results),
            ("wrote", output),
        ]
        terminal.result({"output": output, "ratio": m.ratio, "results": results}, columns(lines))
