! The instability line of the opinion model for AUTO-07p, in the equations of baselines.py.
! U = (Delta0, Delta1) and PAR = (sigma, mu, gamma). The start comes from the constants.

subroutine moments(a, b, phi, first, second)
  implicit none
  double precision, intent(in) :: a, b
  double precision, intent(out) :: phi, first, second
  double precision, parameter :: peak = 1 / sqrt(8 * atan(1d0))
  double precision :: upper, lower, near, far

  upper = erfc((b - a) / sqrt(2d0)) / 2
  lower = erfc((a + b) / sqrt(2d0)) / 2
  near = peak * exp(-(a - b)**2 / 2)
  far = peak * exp(-(a + b)**2 / 2)
  phi = 1 - upper - lower
  first = a * phi + far - near + b * (upper - lower)
  second = (1 + a * a) * phi + (a - b) * far - (a + b) * near + b * b * (upper + lower)
end subroutine

subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  implicit none
  integer, intent(in) :: ndim, icp(*), ijac
  double precision, intent(in) :: u(ndim), par(*)
  double precision, intent(out) :: f(ndim)
  double precision, intent(inout) :: dfdu(ndim, ndim), dfdp(ndim, *)
  double precision :: phi, first, second

  call moments(u(1), u(2), phi, first, second)
  f(1) = second - phi
  f(2) = sqrt(second) / (second + par(3) * phi) - par(1)
end subroutine

! mu follows from the solution, so it is an output and not an unknown.
subroutine pvls(ndim, u, par)
  implicit none
  integer, intent(in) :: ndim
  double precision, intent(in) :: u(ndim)
  double precision, intent(inout) :: par(*)
  double precision :: phi, first, second

  call moments(u(1), u(2), phi, first, second)
  par(2) = u(1) * par(1) * sqrt(second) / first - 1
end subroutine

! AUTO links against these whether or not a problem needs them.
subroutine stpnt
end subroutine

subroutine bcnd
end subroutine

subroutine icnd
end subroutine

subroutine fopt
end subroutine
