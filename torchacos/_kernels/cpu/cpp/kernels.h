// All the kernels at one vector width, and their table. Those on pixels stop at 256 bits.

#include "simd.h"
#include "products.h"
#include "order.h"
#include "eigen.h"
#include "settings.h"
#include "admm.h"
#include "jacobi.h"
#include "cohort.h"
#include "pursue.h"
#include "unrolled.h"
#include "columns.h"
#include "missing.h"
#include "screening.h"
#include "clustered.h"
#include "span.h"
#include "sacos.h"
#include "lasso.h"
#include "adjoint.h"
#include "residuals.h"
#include "regression.h"
#if BYTES < 64
#include "neighbours.h"
#include "patches.h"
#include "images.h"
#include "refine.h"
#include "planes.h"
#include "evidence.h"
#endif

#define IN_BOTH_PRECISIONS(name) \
  {#name ".float32", name<float>}, { #name ".float64", name < double> }

const Entry table[] = {
    IN_BOTH_PRECISIONS(eigh),
    IN_BOTH_PRECISIONS(pursue),
    IN_BOTH_PRECISIONS(unroll),
    IN_BOTH_PRECISIONS(unroll_backward),
    IN_BOTH_PRECISIONS(product),
    IN_BOTH_PRECISIONS(distances),
    IN_BOTH_PRECISIONS(distances_backward),
    IN_BOTH_PRECISIONS(clustered),
    IN_BOTH_PRECISIONS(quantile),
    IN_BOTH_PRECISIONS(distinct),
    IN_BOTH_PRECISIONS(sacos),
    IN_BOTH_PRECISIONS(lasso),
    IN_BOTH_PRECISIONS(adjoint),
    IN_BOTH_PRECISIONS(lean_mix),
    IN_BOTH_PRECISIONS(misfit),
    IN_BOTH_PRECISIONS(cleaned),
    IN_BOTH_PRECISIONS(errors),
    IN_BOTH_PRECISIONS(large_pages),
    {"fill_in.float64", fill_in},
    {"regress.float32", regress},
#if BYTES < 64
    IN_BOTH_PRECISIONS(radius),
    {"patches.float32", patches<float>},
    {"patches.uint8", patches<std::uint8_t>},
    {"sketch_patches.float32", sketch_patches<float>},
    {"sketch_patches.uint8", sketch_patches<std::uint8_t>},
    {"resize.float32", resize<float>},
    {"resize.uint8", resize<std::uint8_t>},
    {"blur.float32", blur},
    {"refine.float32", refine},
    {"evidence.float32", evidence},
#endif
    {nullptr, nullptr},
};
