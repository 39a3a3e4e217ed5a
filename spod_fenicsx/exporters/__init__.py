"""Models and controllers out: matrices, C, Python and FMU. (`export` is the public function's name.)"""
