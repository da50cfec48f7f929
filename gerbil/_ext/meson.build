cc = meson.get_compiler('c')
libm = cc.find_library('m', required: false)

# Not -ffast-math: the kernels rely on infinities.
vector = static_library(
  'vector',
  ['vector.c', 'strip.c', 'cells.c'],
  c_args: cc.get_supported_arguments(
    '-fopenmp-simd',
    '-ffp-contract=fast',
    '-fno-math-errno',
    '-fno-trapping-math',
  ),
  gnu_symbol_visibility: 'hidden',
  pic: true,
)

cython_args = [
  '-Xlanguage_level=3',
  '-Xboundscheck=' + (get_option('boundscheck') ? 'True' : 'False'),
  '-Xwraparound=False',
  '-Xcdivision=True',
  '-Xinitializedcheck=False',
  '-I' + meson.project_source_root(),
]

py.install_sources('__init__.py', subdir: 'gerbil/_ext')
foreach name : [
  'sweep', 'stream', 'regression', 'rows', 'margins', 'groups', 'gibbs', 'expectation', 'donors',
  'network', 'collapsed',
]
  py.extension_module(
    name,
    name + '.pyx',
    cython_args: cython_args + ['--module-name', 'gerbil._ext.' + name],
    link_with: vector,
    dependencies: libm,
    install: true,
    subdir: 'gerbil/_ext',
  )
  py.install_sources(name + '.pyi', subdir: 'gerbil/_ext')
endforeach
