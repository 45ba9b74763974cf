//! Numbers as text.
//!
//! `json_encode` puts numbers into files, so they have to come out digit for digit as justbuild's do. It prints with
//! Grisu2 (Loitsch, "Printing floating-point numbers quickly and accurately with integers", 2010), which now and
//! then gives a digit more than the shortest form that Rust prints: 1e23 becomes 9.999999999999999e+22.

use std::fmt::Write;

pub fn push_number(out: &mut String, number: f64) {
    if !number.is_finite() {
        return out.push_str("null");
    }
    if number.fract() == 0.0 && number.abs() < 1e15 {
        let _ = write!(out, "{number:.1}");
        return;
    }
    if number < 0.0 {
        out.push('-');
    }
    let (digits, exponent) = grisu2(number.abs());
    let point = digits.len() as i32 + exponent;
    let _ = match point {
        1..=15 => write!(out, "{}.{}", &digits[..point as usize], &digits[point as usize..]),
        -3..=0 => write!(out, "0.{}{digits}", "0".repeat(-point as usize)),
        _ if digits.len() == 1 => write!(out, "{digits}e{:+03}", point - 1),
        _ => write!(out, "{}.{}e{:+03}", &digits[..1], &digits[1..], point - 1),
    };
}

/// Ten to the power `exponent`, as a significand with its top bit set and a power of two.
fn power_of_ten(exponent: i32) -> (u64, i32) {
    // A fixed-point number in little-endian limbs, with enough bits below the point for 1e-340.
    const BELOW: usize = 40;
    let mut limbs = [0u32; 2 * BELOW];
    limbs[BELOW] = 1;
    for _ in 0..exponent.abs() {
        let mut carry = 0u64;
        if exponent > 0 {
            for limb in &mut limbs {
                carry += u64::from(*limb) * 10;
                (*limb, carry) = (carry as u32, carry >> 32);
            }
        } else {
            for limb in limbs.iter_mut().rev() {
                carry = carry << 32 | u64::from(*limb);
                (*limb, carry) = ((carry / 10) as u32, carry % 10);
            }
        }
    }
    let top = limbs.iter().rposition(|limb| *limb != 0).unwrap_or(BELOW);
    let leading = limbs[top - 3..=top].iter().rev().fold(0u128, |bits, limb| bits << 32 | u128::from(*limb));
    let shift = leading.leading_zeros();
    ((((leading << shift >> 63) + 1) >> 1) as u64, 32 * (top as i32 - 3 - BELOW as i32) + 64 - shift as i32)
}

/// The digits of a positive `number`, and the power of ten of the last one.
fn grisu2(number: f64) -> (String, i32) {
    let (biased, fraction) = ((number.to_bits() >> 52) as i32, number.to_bits() & ((1 << 52) - 1));
    let (significand, exponent) = if biased == 0 { (fraction, -1074) } else { (fraction | 1 << 52, biased - 1075) };
    // The number and the midpoints to its neighbours, all in units of 2^binary.
    let shift = (4 * significand + 2).leading_zeros();
    let below = if fraction == 0 && biased > 1 { 1 } else { 2 };
    let bounds = [4 * significand - below, 4 * significand, 4 * significand + 2].map(|bound| bound << shift);
    let binary = exponent - 2 - shift as i32;

    // Scale by the first of every eighth power of ten that leaves at most 60 bits below the point.
    let least = (f64::from(-61 - binary) * std::f64::consts::LOG10_2).ceil() as i32;
    let decimal = (least + 307) / 8 * 8 - 300;
    let (scale, scale_binary) = power_of_ten(decimal);
    let [low, exact, high] = bounds.map(|bound| ((u128::from(bound) * u128::from(scale) + (1 << 63)) >> 64) as u64);
    let (low, high, point) = (low + 1, high - 1, -(binary + scale_binary + 64));

    // Take digits of `high` until what is left of it is less than the width of the interval.
    let (mut rest, mut width, mut distance) = (u128::from(high), u128::from(high - low), u128::from(high - exact));
    let mut place = (high >> point).ilog10() as i32;
    let mut unit = 10u128.pow(place as u32) << point;
    let mut digits = 0;
    loop {
        (digits, rest) = (digits * 10 + rest / unit, rest % unit);
        if rest <= width {
            break;
        }
        if place > 0 {
            unit /= 10;
        } else {
            (rest, width, distance) = (rest * 10, width * 10, distance * 10);
        }
        place -= 1;
    }
    // Step the last digit down while that stays inside the interval and comes nearer to the number.
    while rest < distance
        && width - rest >= unit
        && (rest + unit < distance || distance - rest > rest + unit - distance)
    {
        (digits, rest) = (digits - 1, rest + unit);
    }
    (digits.to_string(), place - decimal)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(number: f64) -> String {
        let mut out = String::new();
        push_number(&mut out, number);
        out
    }

    #[test]
    fn layout() {
        let numbers = [-0.0, 100.0, 0.1, 1e15, 1e-4, 1e-5, 1e23, 5e-324, -123456789012345.6, f64::INFINITY];
        let expected = "-0.0 100.0 0.1 1e+15 0.0001 1e-05 9.999999999999999e+22 5e-324 -123456789012345.6 null";
        assert_eq!(numbers.map(text).join(" "), expected);
    }

    #[test]
    fn every_number_reads_back() {
        tenon_testing::property::check(2000, proptest::num::u64::ANY, |bits| {
            let number = f64::from_bits(bits);
            assert!(!number.is_finite() || text(number).parse::<f64>() == Ok(number));
        });
    }
}
