#include "shim.h"

#include <dlfcn.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>

#include <rte_cycles.h>
#include <rte_eal.h>
#include <rte_ethdev.h>
#include <rte_log.h>
#include <rte_mbuf.h>
#include <rte_mbuf_pool_ops.h>
#include <rte_timer.h>

/* The AF_XDP driver's libraries print a dozen alarming lines on every good start.
 * The driver reports real failures itself. */
static void silence(const char *library, const char *set_print)
{
	void *handle = dlopen(library, RTLD_LAZY | RTLD_NOLOAD);
	void *(*set)(void *) = handle ? (void *(*)(void *))dlsym(handle, set_print) : NULL;
	if (set)
		set(NULL);
}

int tl_eal_init(int argc, char **argv)
{
	/* Standard output is for results, and syslog is not ours to fill. */
	rte_openlog_stream(stderr);
	/* Where bpffs is mounted, libxdp would attach its dispatcher in place of AF_XDP's own program.
	 * After a crash, that could not be told from a stranger's. */
	setenv("LIBXDP_SKIP_DISPATCHER", "1", 0);
	if (rte_eal_init(argc, argv) < 0)
		return -(rte_errno ? rte_errno : EINVAL);
	silence("libbpf.so.1", "libbpf_set_print");
	silence("libxdp.so.1", "libxdp_set_print");
	return 0;
}

int tl_errno(void)
{
	return rte_errno;
}

uint64_t tl_tsc(void)
{
	return rte_rdtsc();
}

void tl_run_timers(void)
{
	/* It refuses by itself until a driver has set the timers up. */
	if (rte_lcore_id() != LCORE_ID_ANY)
		rte_timer_manage();
}

const char *tl_driver_directory(void)
{
	return RTE_EAL_PMD_PATH;
}

bool tl_reads_compressed_firmware(void)
{
#ifdef RTE_HAS_LIBARCHIVE
	return true;
#else
	return false;
#endif
}

/* Without huge pages DPDK keeps each buffer within one 4 kB page, which nearly doubles
 * the pool. No device does DMA to this memory, so we pack the buffers into one mapping
 * and let the kernel back it with transparent huge pages. */
static int populate_anonymous(struct rte_mempool *pool)
{
	const size_t huge = 2 << 20;
	size_t object = pool->header_size + pool->elt_size + pool->trailer_size;
	size_t size = RTE_ALIGN_CEIL(object * (pool->size + 1), huge);
	char *map = mmap(NULL, size + huge, PROT_READ | PROT_WRITE,
			 MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	if (map == MAP_FAILED)
		return -errno;
	char *start = RTE_PTR_ALIGN_CEIL(map, huge);
	madvise(start, size, MADV_HUGEPAGE);
	int added = rte_mempool_populate_iova(pool, start, RTE_BAD_IOVA, size, NULL, NULL);
	if (added < 0)
		munmap(map, size + huge);
	return added < 0 ? added : 0;
}

int tl_pool_create(const char *name, uint32_t count, uint16_t room, int socket,
		   struct rte_mempool **out)
{
	unsigned cache = RTE_MIN((unsigned)TL_POOL_CACHE, count / 2);
	if (rte_eal_has_hugepages()) {
		*out = rte_pktmbuf_pool_create(name, count, cache, 0, room, socket);
		return *out ? 0 : -rte_errno;
	}

	struct rte_pktmbuf_pool_private private = { .mbuf_data_room_size = room };
	struct rte_mempool *pool = rte_mempool_create_empty(
		name, count, sizeof(struct rte_mbuf) + room, cache, sizeof(private),
		SOCKET_ID_ANY, RTE_MEMPOOL_F_NO_IOVA_CONTIG);
	if (!pool)
		return -rte_errno;
	int status = rte_mempool_set_ops_byname(pool, rte_mbuf_best_mempool_ops(), NULL);
	if (status == 0) {
		rte_pktmbuf_pool_init(pool, &private);
		status = populate_anonymous(pool);
	}
	if (status < 0) {
		rte_mempool_free(pool);
		return status;
	}
	rte_mempool_obj_iter(pool, rte_pktmbuf_init, NULL);
	*out = pool;
	return 0;
}

/* Before 24.07, the AF_XDP driver takes the pool to have no gaps, and so leaves its last
 * buffers out of the memory that it gives the kernel. This takes those out of use for good,
 * and returns their number. */
uint32_t tl_pool_fit_to_xdp(struct rte_mempool *pool)
{
	size_t object = pool->header_size + pool->elt_size + pool->trailer_size;
	uintptr_t first = (uintptr_t)STAILQ_FIRST(&pool->mem_list)->addr;
	uint32_t retired = 0;

	/* The free ring is first in, first out, so this meets each buffer once. */
	for (uint32_t left = pool->populated_size; left > 0; left--) {
		void *buffer;
		if (rte_mempool_generic_get(pool, &buffer, 1, NULL) != 0)
			break;
		if ((uintptr_t)buffer - first + pool->elt_size <= object * pool->populated_size)
			rte_mempool_generic_put(pool, &buffer, 1, NULL);
		else
			retired++;
	}
	return retired;
}

struct rte_mbuf *tl_mbuf_alloc(struct rte_mempool *pool)
{
	return rte_pktmbuf_alloc(pool);
}

static __rte_noinline void free_chain(struct rte_mbuf *mbuf)
{
	rte_pktmbuf_free(mbuf);
}

/* An AQM may drop every other packet, so the usual buffer goes straight to its pool. */
void tl_mbuf_free(struct rte_mbuf *mbuf)
{
	if (likely(mbuf->nb_segs == 1 && RTE_MBUF_DIRECT(mbuf) && rte_mbuf_refcnt_read(mbuf) == 1))
		rte_mbuf_raw_free(mbuf);
	else
		free_chain(mbuf);
}

/* A chain that does not fit its first buffer stays a chain. */
void tl_mbuf_join(struct rte_mbuf *mbuf)
{
	rte_pktmbuf_linearize(mbuf);
}
