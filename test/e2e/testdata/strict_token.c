/* A PKCS#11 module that passes every call on to SoftHSM, with the quirks that QUIRKS names:
   curve: a curve is taken only by its name.  fixed: no attribute can change.
   public: those of a public key cannot.      unreadable: no point can be read. */
#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>

typedef unsigned long ulong;
typedef struct { ulong type; void *value; ulong size; } attribute;
typedef struct { unsigned char major, minor; void *call[68]; } functions;
typedef ulong (*accessor)(ulong, ulong, attribute *, ulong);
typedef ulong (*generator)(ulong, void *, attribute *, ulong, attribute *, ulong, ulong *, ulong *);

enum { GET = 24, SET = 25, GENERATE_PAIR = 59 };
enum { CLASS = 0, PUBLIC_KEY = 2, EC_PARAMS = 0x180, EC_POINT = 0x181 };

static functions *inner, outer;

static int has(const char *quirk) { return getenv("QUIRKS") && strstr(getenv("QUIRKS"), quirk); }

static ulong get(ulong session, ulong object, attribute *all, ulong count) {
	for (ulong i = 0; i < count; i++)
		if (all[i].type == EC_POINT && has("unreadable")) return 0x80000123;
	return ((accessor)inner->call[GET])(session, object, all, count);
}

static ulong set(ulong session, ulong object, attribute *all, ulong count) {
	ulong class = 0;
	get(session, object, &(attribute){CLASS, &class, sizeof class}, 1);
	if (has("fixed") || (has("public") && class == PUBLIC_KEY)) return 0x1b;
	return ((accessor)inner->call[SET])(session, object, all, count);
}

static ulong generate(ulong session, void *mechanism, attribute *pub, ulong pubs, attribute *priv, ulong privs, ulong *a, ulong *b) {
	for (ulong i = 0; i < pubs; i++)
		if (pub[i].type == EC_PARAMS && has("curve") && *(unsigned char *)pub[i].value != 0x13) return 0x140;
	return ((generator)inner->call[GENERATE_PAIR])(session, mechanism, pub, pubs, priv, privs, a, b);
}

ulong C_GetFunctionList(functions **list) {
	ulong (*load)(functions **) = dlsym(dlopen(INNER, RTLD_NOW), "C_GetFunctionList");
	ulong result = load(&inner);
	outer = *inner;
	outer.call[GET] = get, outer.call[SET] = set, outer.call[GENERATE_PAIR] = generate;
	*list = &outer;
	return result;
}
