"""All of AutoEnhance's constants, each with the formula that it stands in.

`python -m benchmarks.fit_auto_enhance` fits those that it lists, on training photos alone. In the
formulas, gate(x, t) = x^2 / (x^2 + t^2), and onset(x, t) goes smoothly from 0 at t / 2 to 1 at t.
"""

LEVEL = 1 / 255  # the unit of most

# Measuring
CELLS = 32  # The grid has this many along each side.
SAMPLES = 768  # Of a row of n pixels, every (1 + 2 floor(n / this))th is read.
KNEE = 48 * LEVEL  # Pixels are averaged as x / (x + this), so lamps count for little.
FLAT = 0.004  # A cell holds a picture by gate(its mean step + its contrast^2, this).
TRACE = 1e-4  # What is flat keeps this weight, which decides when there is nothing else.
COVERAGE = 0.4  # evidence = onset(the share of cells with a picture, this)
SOFTNESS = 0.2 * LEVEL  # A cell is among the darkest by exp(-level / this).
LEAST_RISE = 0.55 * LEVEL  # Geometric means are those of height + this.

# Flaws
PLAIN_BLOCKS = 0.4  # blocks = ramp(the excess of steps at every 8th line, this / 4, this)
CHANCE_LINES = 15.0  # excess = (peak - usual) / (usual + this / lines); one edge makes a peak too
SPARSE_STEPS = 0.25  # A cell is posterised where (mean step)^2 < this * mean(step^2).
POSTERISED = 0.28  # posterisation = ramp(the share of such cells, this / 4, this)
EVEN_NOISE = 0.18  # Noise counts in full from quiet variance = this * typical variance on.
FAINTEST = 0.35 * LEVEL  # By chance, cells differ by this * blocking,
NOISE_SHARE = 0.1  # plus a share of the variation within them,
NOISY_SIDE = 28.0  # where that is hypot(NOISE_SHARE, this / sqrt(pixels)).

# The black level
VIDEO_BLACK = 16 * LEVEL  # black >= this * onset(darkest^2, this^2)
DEEPEST = 0.12  # The darkest pixels lie this * rise under the darkest cells.
MOST_VEIL = 3.0  # veil <= this * the mean height above it, or a dim wall would be all veil
DARK_PHOTO = 0.656  # A photo should hold black by 1 - onset(lightness, this).

# Night: each sign, alone, makes it half certain at this value.
NIGHT_LIGHTS = 0.102  # the mean of lightness^2
NIGHT_DETAIL = 0.0642  # the covariance of the cells' steps with their height
NIGHT_CONTRAST = 0.165  # the contrast within the cells
NIGHT_GRAIN = 2.4 * LEVEL  # noise * blocks
NIGHT_VOID = 0.379  # the share of cells that are both low and even,
VOID_RELIEF = 0.0821 * LEVEL  # each by 1 / (1 + (its distance from its neighbours' mean / this)^2)

# The floor
NIGHT_FLOOR = 10.5 * LEVEL  # height = this * r / (r + ROUGH), for r = noise + BLOTCHES * blocking,
ROUGH = 0.7 * LEVEL  # so the depths of a clean photo are opened,
FOG_FLOOR = 2.56  # plus this * the darkest cells' lightest channel less their darkest.
DAY = 0.26  # floor = night * (LIT_FLOOR + height / (1 + (lightness / this)^4))
SKY_FLOOR = 3.98  # It grows by this * the height of the blank, low cells
SKY_CONTRAST = 0.022  # times gate((their share * the photo's contrast)^2, this^2),
BLANK = 0.0145  # where a cell is blank by 1 / (1 + (its contrast / this)^4).
# So far, it counts by gate(floor^2, (NIGHT_FLOOR / 2)^2).
TINT_FLOOR = 0.659  # It then grows by this * the tint of the darkest cells
FAINT_TINT = 0.637 * LEVEL  # times gate(tint, this) / (1 + (their darkest channel / this)^2).

# The gain
EXPOSURE = 16.4  # wanted = this * brightness / (typical height + MEAN_OFFSET)
MEAN_OFFSET = 45.4 * LEVEL  # So the darker a photo, the darker its result.
HALVING_CONTRAST = 0.097  # It is divided by 1 + (contrast / this)^2.
SHADOW = 0.133  # A cell is in shadow by 1 - gate(lightness^2, this^2).
BACKLIT_SHARE = 0.188  # backlight = BACKLIGHT * shadows * onset(the share in shadow, this)
BACKLIGHT = 7.0  # The gain is 1 + hypot(wanted, backlight), under two ceilings:
FOG = 95.1 * LEVEL  # this * brightness / (the darkest cells' height * gate(skew, FLAT_SKEW)),
FLAT_SKEW = 0.116  # which a flat or hazy scene escapes,
NIGHT_GAIN = 17.1  # and this * brightness / night.

# Smoothing
NOISE_MARGIN = 1.3  # Contrast raises noise too, so the denoiser is told this * noise,
BLOCK_NOISE = 0.75 * LEVEL  # plus this * blocking at full size,
BLOTCHES = 2.7 * LEVEL  # or plus this * blocking at half size.
LEAST = 0.1 * LEVEL  # Under this, smoothing and the floor fade linearly, so they can be learned.

# Relighting
EDGE_CONTRAST = 0.274  # A region holds an edge by 1 - (1 + variance / (this (mean + KNEE))^2)^-4.
LOCAL_CONTRAST = 7.08  # A pixel's extra exposure is multiplied by exp(this * (height - region)),
GAIN_FALLOFF = 0.208  # and divided by 1 + highlights * (this * (gain - 1) * region
FALLOFF = 3.44  # + this * region^2
LIT_FALLOFF = 22.6  # + this * region^3 * gate(floor, LIT_FLOOR)).
LIT_FLOOR = 0.311 * LEVEL  # A floor tells of night, when what is bright was lit on purpose.
MOST_COLOUR_GAIN = 18.5  # Where the luma's factor is F, the colour's is this F / (F + this - 1).
FAINT_COLOUR = 3.79 * LEVEL  # At night, colour c gets 1 - (this / c)^2 of that gain, or none.

# White balance
EDGE = 4 * LEVEL  # An edge of strength s votes by s^2 / (s^2 + this^2),
TOLERANCE = 0.2  # times 1 / (1 + (its colour under the light / (this * s))^2).
STRONGEST_CAST = 2.5  # 1 / this <= cast <= this; beyond, it is the scene's colour.
