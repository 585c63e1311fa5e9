// SPDX-License-Identifier: GPL-2.0
/* The C half of the stand-in for the kernel crate. src/ declares the same functions. */

#include <linux/err.h>
#include <linux/module.h>
#include <linux/slab.h>

/* src/error.rs has these as numbers. */
static_assert(ENOMEM == 12 && ENODEV == 19 && EINVAL == 22 && ERANGE == 34);
static_assert(EMSGSIZE == (IS_ENABLED(CONFIG_MIPS) ? 97 : 90));
static_assert(MAX_ERRNO == 4095);

int aqm_module_init(struct module *module);
void aqm_module_exit(void);
void *aqm_kvmalloc(size_t size);

/*
 * Any user can make a qdisc. So its memory is charged to that user's cgroup, and where there is too
 * little the request fails, and the OOM killer is not called.
 */
void *aqm_kvmalloc(size_t size)
{
	return kvmalloc(size, GFP_KERNEL_ACCOUNT | __GFP_NOWARN | __GFP_RETRY_MAYFAIL);
}

static int __init aqm_init(void)
{
	return aqm_module_init(THIS_MODULE);
}
module_init(aqm_init);

static void __exit aqm_exit(void)
{
	aqm_module_exit();
}
module_exit(aqm_exit);
