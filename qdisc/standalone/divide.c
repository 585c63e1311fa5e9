// SPDX-License-Identifier: GPL-2.0
/*
 * LLVM divides 64-bit numbers by calling these, and a 32-bit kernel has none of them. Rust has
 * checked the divisor.
 */

#include <linux/math64.h>

#pragma GCC diagnostic ignored "-Wmissing-prototypes"
#pragma GCC diagnostic ignored "-Wmissing-declarations"

u64 aqm_udivmod(u64 dividend, u64 divisor, u64 *remainder)
{
	u32 quotient;

	/* A processor divides 32 bits by itself, and most numbers here are that small. */
	if ((dividend | divisor) >> 32)
		return div64_u64_rem(dividend, divisor, remainder);
	quotient = (u32)dividend / (u32)divisor;
	*remainder = (u32)dividend - quotient * (u32)divisor;
	return quotient;
}

s64 aqm_divmod(s64 dividend, s64 divisor, s64 *remainder)
{
	u64 rest, quotient = aqm_udivmod(abs(dividend), abs(divisor), &rest);

	*remainder = dividend < 0 ? -rest : rest;
	return (dividend ^ divisor) < 0 ? -quotient : quotient;
}

#ifdef CONFIG_ARM
#ifdef CONFIG_ARM_UNWIND
#define AQM_UNWIND(directives) directives "\n"
#else
#define AQM_UNWIND(directives)
#endif

/* The remainder goes back in r2 and r3, which C cannot express. */
#define AQM_DIVISION(name, function)				\
	asm(".pushsection .text\n"				\
	    ".align 2\n"					\
	    ".globl " #name "\n"				\
	    ".type " #name ", %function\n"			\
	    #name ":\n"						\
	    AQM_UNWIND(".fnstart; .save {r4, lr}; .pad #16")	\
	    "	push {r4, lr}\n"				\
	    "	sub sp, sp, #16\n"				\
	    "	add r4, sp, #8\n"				\
	    "	str r4, [sp]\n"					\
	    "	bl " #function "\n"				\
	    "	ldrd r2, r3, [sp, #8]\n"			\
	    "	add sp, sp, #16\n"				\
	    "	pop {r4, pc}\n"					\
	    AQM_UNWIND(".fnend")				\
	    ".size " #name ", . - " #name "\n"			\
	    ".popsection")

AQM_DIVISION(__aeabi_uldivmod, aqm_udivmod);
AQM_DIVISION(__aeabi_ldivmod, aqm_divmod);
#else
#define AQM_DIVISION(type, quotient_name, remainder_name, function)	\
	type quotient_name(type dividend, type divisor)			\
	{								\
		type remainder;						\
									\
		return function(dividend, divisor, &remainder);		\
	}								\
									\
	type remainder_name(type dividend, type divisor)		\
	{								\
		type remainder;						\
									\
		function(dividend, divisor, &remainder);		\
		return remainder;					\
	}

AQM_DIVISION(u64, __udivdi3, __umoddi3, aqm_udivmod)
AQM_DIVISION(s64, __divdi3, __moddi3, aqm_divmod)
#endif
