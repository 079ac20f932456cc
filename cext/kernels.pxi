# Everything that is compiled. Arrays come in and go out; nothing here knows a model or holds the GIL for long.

include "support.pxi"
include "machine.pxi"
include "panel.pxi"
include "walk.pxi"
include "ode.pxi"
include "cells.pxi"
include "cohorts.pxi"
include "drives.pxi"
include "stepper.pxi"
include "interpolate.pxi"
include "linear.pxi"
