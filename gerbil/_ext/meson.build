cc = meson.get_compiler('c')
libm = cc.find_library('m', required: false)

# Not -ffast-math: the kernels rely on infinities.
if cc.get_argument_syntax() == 'msvc'
  simd = ['/openmp:experimental', '/fp:contract', '/clang:-fopenmp-simd']
  wide = {'8': ['/arch:AVX2'], '16': ['/arch:AVX512']}
else
  simd = ['-fopenmp-simd', '-ffp-contract=fast', '-fno-math-errno', '-fno-trapping-math']
  avx2 = ['-mavx2', '-mfma', '-mbmi', '-mbmi2', '-mpopcnt']
  wide = {'8': avx2, '16': avx2 + ['-mavx512f', '-mavx512dq', '-mavx512bw', '-mavx512vl']}
endif

# One build of the vector loops for each width: see levels.h.
widths = {'0': []}
dispatch = []
if host_machine.cpu_family() == 'x86_64'
  widths += wide
  dispatch = ['-DGERBIL_WIDE_BUILDS']
endif
loops = [
  static_library('levels', 'levels.c', c_args: dispatch, gnu_symbol_visibility: 'hidden', pic: true),
]
foreach width, flags : widths
  loops += static_library(
    'loops' + width,
    ['vector.c', 'strip.c', 'cells.c'],
    c_args: cc.get_supported_arguments(simd) + flags + ['-DWIDTH=' + width],
    gnu_symbol_visibility: 'hidden',
    pic: true,
  )
endforeach

kernels = [
  'collapsed', 'compatible', 'donors', 'effects', 'expectation', 'gibbs', 'groups', 'margins',
  'network', 'outcome', 'patterns', 'program', 'regression', 'rows', 'serial', 'stream',
  'submatrix', 'sweep', 'trees',
]
headers = files(
  'blas.pxd', 'cells.pxd', 'gibbs.pxd', 'groups.pxd', 'margins.pxd', 'network.pxd', 'outcome.pxd',
  'patterns.pxd', 'program.pxd', 'regression.pxd', 'rows.pxd', 'stream.pxd', 'sweep.pxd',
  'vector.pxd',
)
cython = [meson.get_compiler('cython').cmd_array(), '-3']

# Cython's memoryview code is compiled once, and every kernel imports it.
py.extension_module(
  '_shared',
  custom_target(output: '_shared.c', command: [cython, '--generate-shared=@OUTPUT@']),
  override_options: ['optimization=1'],
  install: true,
  subdir: 'gerbil/_ext',
)

# One process translates them all, since starting Cython costs more than a kernel does.
sources = []
translations = []
foreach name : kernels
  sources += name + '.pyx'
  translations += name + '.c'
endforeach
translated = custom_target(
  'kernels',
  input: sources,
  output: translations,
  depend_files: headers,
  command: [
    cython,
    '--shared=gerbil._ext._shared',
    '-Xboundscheck=' + (get_option('boundscheck') ? 'True' : 'False'),
    '-Xwraparound=False',
    '-Xcdivision=True',
    '-Xinitializedcheck=False',
    '-Xbinding=False',
    '-Xauto_pickle=False',
    '-I' + meson.project_source_root(),
    '-o', '@OUTDIR@',
    '@INPUT@',
  ],
)

py.install_sources('__init__.py', 'inputs.py', subdir: 'gerbil/_ext')
foreach place : range(kernels.length())
  py.extension_module(
    kernels[place],
    translated[place],
    c_args: dispatch,
    link_with: loops,
    dependencies: libm,
    install: true,
    subdir: 'gerbil/_ext',
  )
  py.install_sources(kernels[place] + '.pyi', subdir: 'gerbil/_ext')
endforeach
